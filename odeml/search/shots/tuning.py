"""Every threshold of the search by single shooting, with its reason. A cost is -2 log posterior."""

# --- One shot
# A shot has this relative error, and the last from the best minimum this one.
ROUGH_TOLERANCE, FINE_TOLERANCE = 1e-5, 1e-9
# An experiment is given up after so many steps, so many for each sample, and so many times those that the best took.
FEWEST_STEPS, STEPS_PER_SAMPLE, STEPS_OVER_BEST = 1500, 20, 6
# A start that was given, or found by other means, gets this many times more.
GENEROUS_STEPS = 50
# Scales and noises first get so many iterations of their own, to this tolerance.
SETTLING_ITERATIONS, SETTLING_TOLERANCE = 12, 0.5
# A shot goes in legs of so many iterations: at least and at most so many legs, and the last shot so many.
LEG, FEWEST_LEGS, MOST_LEGS, MOST_FINE_LEGS = 10, 2, 40, 50
# It goes on while so many more legs, each as good as the last, would bring it within this of the best.
HOPED_LEGS, HOPED_MARGIN = 12, 2.0
# It has converged when a step, or a whole leg, gains less than these.
ROUGH_GAIN, ROUGH_LEG_GAIN, FINE_GAIN, FINE_LEG_GAIN = 1e-3, 5e-3, 1e-9, 1e-4
# The last shot has not converged if it was cut short in a leg that gained more than this.
STILL_FALLING = 0.02
# A solution may pass a state's bound by this share of the state's size.
OVERSHOOT = 1e-4
# One that passes it by more is pressed back: passing it by each of these shares in turn costs 1 in a row.
BOUND_SLACKS = (1e-2, 1e-3, 1e-4, 1e-5)

# --- Starts
# A draw that cannot be integrated is replaced, at most so often.
MOST_DRAWS = 6
# The search gives up if none of so many shots could start.
MOST_FAILED = 24
# Draws around a natural size lie within so many decades of it; those below a bound reach down so many.
NEAR_DECADES, DECADES_BELOW = 1.5, 4.0
# This share of draws of a value that may have either sign takes the other one.
OTHER_SIGN = 0.25
# So many independent starts come first. After them, these shares are restarts: if most starts find the best, and if
# not.
FIRST_INDEPENDENT, RESTARTS_IF_EASY, RESTARTS_IF_HARD = 10, 0.3, 0.7
# Where a solution may drift out of step, this share of independent starts first fit beginnings of the data.
GROWING = 0.5
# A restart takes the minimum of rank r, among so many, with a chance in proportion to r to this power.
MOST_PARENTS, PARENT_POWER = 20, -1.3
# It draws this share of the values anew, or shakes all by one of these shares of their range.
REDRAWN, SHAKES = 0.2, (0.05, 0.15)
# The range of a value that is not on a log scale counts as so many decades, and no range as more than the second.
USUAL_DECADES, MOST_DECADES = 4.0, 10.0
# A start is proposed before the results of so many earlier ones are known, so that they can run side by side, and
# the answer is the same on any number of cores.
LAG = 8

# --- The pool, and when to stop
# Two shots found one minimum if their costs differ by less than this, or their values by less than this share.
SAME_COST, SAME_PLACE = 0.1, 1e-3
# The best must be reached so often from elsewhere.
TIMES_FOUND = 3
# Nothing better may have come in so many starts, and so many more for each free value that shapes the states.
QUIET_STARTS, QUIET_PER_VALUE = 6, 2
# A problem is easy if this share of independent starts finds the best, and that follows the data: all starts find a
# plateau. If not, and if the best is poor, it takes so many times as many.
EASY_SHARE, QUIET_IF_HARD, QUIET_IF_POOR = 0.5, 4, 2
# In rough seconds, as a Run counts them: before other strategies get a turn, in all, and before more cores pay.
OPENING_EFFORT, WHOLE_EFFORT, WORTH_PARALLEL = 3.0, 60.0, 2.0
# If the inputs alone make an integration cost more than this, a soft fit of a long series is not shot from.
COSTLY_INPUTS = 0.3
# With a time limit, shots go on for this share of it.
TIME_SHARE = 0.8
# A solution whose residuals are below this share of each signal follows the data, even if they are not noise.
SLIGHT_MISFIT = 0.05
# Another optimum is within this cost of the best, and differs from it by so many standard errors in some value.
AS_GOOD, DISTINCT_ERRORS = 2.0, 3.0
