"""Every threshold of the search, with its reason. They were set on the systems of `benchmarks/success.py`.

At a stiffness s a penalty fit smooths over about sqrt(s) time scales. Lengths are in time scales of the data.
"""

# --- Stiffnesses

# Any trajectory follows the data; the fit smooths the noise; the equations begin to tell right from wrong.
SOFTEST, SOFT, FIRM = 0.1, 1.0, 10.0
# Attempts are compared here.
COMPARED = 100.0
# A short series ends no sooner than here, since a small model error can be worth much where the equations amplify it.
AMPLY_STIFF = 1e6
# If that makes a solution worse, the equations amplify even its model error, and this is tried.
UNYIELDING = 1e9
# Beyond this, J'J loses too many digits.
STIFFEST = 1e7
# From one stage to the next; the longer step is taken once the model term has died away.
STIFFENING, FAST_STIFFENING = 10, 100
# A stiff restart goes through these with its parameters held, and then frees them at the last.
HELD_STIFFNESSES = (1e2, 1e3, 1e4)

# --- One stage

# A stage need only lead the way: it ends after so many iterations, or on gaining less than this share of its cost.
MOST_STAGE_ITERATIONS, SOFT_TOLERANCE = 40, 2e-3
# Where attempts are compared, it must be right to this share of its cost and to this much chi-squared.
COMPARED_TOLERANCE, COMPARED_CHI_SQUARED = 1e-3, 0.3
# The first damping, over the stiffness, which the diagonal of J'J grows with.
STAGE_DAMPING = 1e-5
# The cost is written down again, at most so often, while a delay moves by more than this share of an element.
MOST_DELAY_MOVES, DELAY_MOVE = 8, 0.1
# It is also written down again if the easing of a stiff state is off by more than this logarithm.
STALE_EASING = 2.0

# --- When the continuation ends

# The equations hold, for all that the data can tell, when their term is worth less than this much chi-squared.
NEGLIGIBLE = 1.0
# On a long chaotic series the term falls only slowly, so the allowance grows with this power of the stiffness.
ALLOWANCE_POWER = 0.25
# It then goes on until the check adds less than this share of what is tolerated. If the model term is worth less than
# the second, the grid is to blame, and its elements shrink by the third, at most so often.
CONFIRMED, NO_MODEL_TERM, CHECK_REFINEMENT, MOST_CHECK_REFINEMENTS = 0.25, 0.15, 0.6, 3
# A model term that rises to more than this much chi-squared shows a wrong minimum or a wrong model.
RISING_MODEL_TERM = 3.0
# One above this much for each value shows equations that the solver cannot make hold, as at a jump that it cannot move.
STUCK_MODEL_TERM = 100.0
# A series with no more values than this is short.
FEW_VALUES = 200
# Residuals up to this many times the noise floor count as at it.
AT_FLOOR = 1.1

# --- Following the trajectory with the grid and the weights

# The first elements, as a share of the fast time scale, and the shortest, as so many to it.
FIRST_ELEMENT, MOST_REFINEMENT = 0.5, 60
# One refinement multiplies the elements' length by between these; its aim has a margin, as in step-size control.
REFINEMENT_RANGE, REFINEMENT_MARGIN = (0.25, 0.75), 0.8
# Limits on the work that adapting may add to one attempt.
MOST_REFINED_UNKNOWNS, MOST_REPEATS = 400_000, 7
# A poor fit with more chi-squared than this for each value says nothing about the grid that the right one needs.
HOPELESS_MISFIT = 2.0
# The weights follow a state's size once it is off by this factor, and the columns' noises once their logarithms are.
STALE_SIZE, STALE_NOISE = 3.0, 0.3
# That waits for this stiffness and this many values, since a column could be fitted ever better at the others' expense.
REWEIGHTING_STIFFNESS, FEWEST_FOR_REWEIGHTING = 1e3, 20

# --- The pool, and when to stop

# A sound fit may have been compared at a higher stiffness, where every cost is a little higher; so doubt costs this.
DOUBT_PENALTY = 1.05
# Two attempts found the same minimum if their scores or their parameters agree to this share; slack for exact data.
SAME_MINIMUM, SAME_SCORE = 0.01, 1e-3
# Beside the parameters the states must agree, to this share of their sizes, since on chaos many minima share those.
SAME_STATES = 0.3
# How often the best must be found: if it passes, if it passes doubtfully, and if it is poor.
TIMES_IF_SOUND, TIMES_IF_DOUBTFUL, TIMES_IF_POOR = 1, 2, 4
# Parameters that agree to this share started equal and stayed so. That is a saddle, so it counts as poor in this rule.
TIED = 1e-3
# A search may make so many attempts, and spend this much effort (see `Run`) plus so many times that of its first.
MOST_ATTEMPTS, LEAST_EFFORT, EFFORT_OVER_FIRST = 24, 40.0, 5
# With a time limit, it ends after so many rounds at the latest.
MOST_TIMED_ROUNDS = 1000
# As a second opinion, with alpha given, it gets fewer, and none beyond this many unknowns times bandwidth squared.
MOST_CHECKING_ATTEMPTS, MOST_CHECKED_WORK = 6, 2e9
# Exact equations could rank poor fits otherwise, so rivals that score between these factors are finished too.
DISTINCT_SCORE, RIVAL_SCORE, MOST_RIVALS = 1.01, 1.5, 3
# Where the noise is not plain, a fit by the likelihood follows: to this tolerance, in at most so many iterations, and
# stiffened until the model term is worth less than this much chi-squared.
FINISHING_TOLERANCE, MOST_FINISHING_ITERATIONS, FINISHED_MODEL_TERM = 1e-7, 200, 0.003
# With more samples than this in an experiment, a penalty fit is the cheaper way to get near the exact optimum.
MOST_SAMPLES_FOR_DIRECT = 150

# --- Strategies

# A longer series is beyond the reach of one simulation, and long enough for a filter.
LONG_SERIES = 12
# Points of a start in one fast time scale.
START_POINTS = 8
# Each list is gone through again and again, an entry for each round; None leaves the round to the next strategy.
# How far an analogue's parameters stray from the best fit's, as a share of their scatter within the bounds.
# A poor fit biases them, so the first library is wide.
ANALOGUE_SCATTERS = (None, 0.5, None, 0.1, None, 1.0)
# The process noise of the ensemble filter, as a multiple of the usual.
FILTER_NOISES = (1.0, 2.0, None, 3.0, 6.0, None, 0.3, 0.6, None)
# The first stiffness: from a simulation at random parameters, and from the data at random parameters.
RANDOM_SIMULATION_STIFFNESSES = (None, COMPARED)
RANDOM_PARAMETER_STIFFNESSES = (SOFTEST, SOFT, 0.01)
# A simulation is given up after so many steps: for a level of the hidden states, for a start, and near a fit.
MOST_LEVEL_STEPS, MOST_START_STEPS, MOST_HOP_STEPS = 3000, 5000, 50_000
# A hop multiplies or divides one parameter by this. There is one hop for so many attempts that the search may make.
HOP, ATTEMPTS_PER_HOP = 4.0, 3

# Data with less than this share of noise is differentiated, over a time that leaves the second share in its slopes.
# A hidden state is then solved for in so many steps.
MOST_DIFFERENTIATED_NOISE, SLOPE_NOISE, SLOPE_NEWTON_STEPS = 0.01, 0.05, 4
# An element of that start holds at least so many samples.
SAMPLES_IN_ELEMENT = 10

# --- The ensemble filter

# Process noise, per square root of a time scale: of a state's size, and of a parameter's present scatter.
STATE_NOISE, PARAMETER_NOISE = 0.03, 0.01
# The relative error of a step, which the process noise drowns anyway.
ENSEMBLE_TOLERANCE = 1e-2
# Members drawn from along an earlier pass stray from it by this share of the states' sizes.
ALONG_JITTER = 0.2
# The ensemble has collapsed after a pass, so the next inflates its parameters' scatter and their process noise.
MEMBER_INFLATION, NOISE_INFLATION = 2, 3
# Where there are at least so many samples, they are pooled into so many in each fast time scale.
FEWEST_POOLED, POOLS_IN_TIME_SCALE = 200, 5

# --- Analogues

# The library is so many simulations of so many steps, with this many steps in a time scale.
LIBRARY_MEMBERS, LIBRARY_STEPS, LIBRARY_STEPS_IN_TIME_SCALE = 150, 2000, 3
# It can only fill a space of few dimensions.
MOST_ANALOGUE_STATES = 20
# In its steps: the stretch that is matched, where in it a filter takes over, and for how long.
MATCHED, HANDOVER, TRIAL = 20, 6, 55
# So many stretches of the data are matched, so many of the best matches filtered, and so many of those fitted.
MOST_WINDOWS, MOST_TRIALS, MOST_FITTED = 400, 40, 4
# Added to a stretch's variance when matches are ranked, so that a quiet one does not win by matching anything.
QUIET_VARIANCE = 0.1
# A trial's filter starts with these shares of the scatter of the states and of the parameters.
TRIAL_STATE_SCATTER, TRIAL_PARAMETER_SCATTER = 0.25, 0.05

# --- Repair

# A repair is repeated at most so often, while it lowers the score to this share, and tries so many stretches.
MOST_REPAIRS, HELPFUL_REPAIR, MOST_STRETCHES = 3, 0.95, 2
# The shortest stretch that counts as a fit, how much of it a short fit holds on to, and the fewest times in one.
SHORTEST_STRETCH, ANCHOR, FEWEST_WINDOW_TIMES = 10.0, 10.0, 8
# Misfit is averaged over this length and so many values. It may exceed the noise by this share and so many sigmas.
MISFIT_WINDOW, FEWEST_MISFIT_VALUES, MISFIT_SLACK, MISFIT_SIGMAS = 2, 24, 0.15, 3
# A fit takes this long to lock on after a bad stretch, and so does a filter.
LOCK_ON = 3
# Growing backwards reaches this far at first, and within this range; further by a factor after each success.
FIRST_REACH, REACH_RANGE, REACH_GROWTH, MOST_FAILURES = 3, (0.5, 8), 1.5, 8
# No earlier data checks the very beginning, so there the best of several guesses is taken.
GUESSES_AT_THE_BEGINNING = 6
# The first so many time scales are grown anew if noise would give their residuals with less than this chance.
BEGINNINGS, SUSPECT_BEGINNING = (2.0, 4.0), 0.02
# Growing forwards, the filter starts within this share of the states' sizes, with this multiple of its process noise.
ONWARD_TRUST, ONWARD_NOISE = 0.05, 0.5

# --- Delays

# The first scan tries at most so many delays, this far apart, which cannot step over a minimum.
MOST_FIRST_TRIES, DELAY_STRIDE = 200, 0.5
# So many minima of it are scanned more finely, and so many become starts.
MINIMA_FOLLOWED, DELAYS_KEPT = 2, 3
# Each try is a rough fit: at these stiffnesses, from this damping, to this tolerance and number of iterations.
SCAN_STIFFNESSES, SCAN_DAMPING, SCAN_TOLERANCE, SCAN_ITERATIONS = (SOFTEST, 3.0), 1e-4, 2e-2, 10
# A delay with no upper bound is scanned up to the length of the series over this.
SPANS_PER_DELAY = 3
# Starting other processes takes about this long, in seconds.
WORTH_PARALLEL = 4.0


# A simulation that is only a start has this relative error.
START_TOLERANCE = 1e-5

# Where the states jump or switch, the search shoots. It makes at least and at most so many attempts; between the two it
# stops when so many have found the best minimum, to this share of its cost.
FEWEST_SHOTS, MOST_SHOTS, TIMES_SHOT, SAME_SHOT = 8, 40, 3, 1e-3
# An attempt has so many iterations, and steps for each sample beside these. Every so many start near the best so far,
# with this share of the parameters drawn anew.
SHOT_ITERATIONS, SHOT_STEPS, SHOT_STEPS_PER_SAMPLE, NEAR_BEST_EVERY, REDRAWN = 40, 20_000, 100, 3, 0.4
# The attempts together may take so many rough seconds, once two have been made.
SHOT_EFFORT = 20.0


# An attempt whose intervals are further apart than this share of the states' sizes has failed.
MOST_SHOT_GAP = 1e-4


# Where a `when` fires or the series swings, some attempts first fit these shares of each experiment, with at least so
# many rows.
HORIZONS, FEWEST_IN_HORIZON = (1 / 32, 1 / 16, 1 / 8, 1 / 4, 1 / 2), 6
