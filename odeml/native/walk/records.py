"""What Python and the native walk share: records of sizes, times and the addresses of arrays."""

from odeml.native.records import Record, fields

# What a call is for: to plan the actions of a route, to walk it, or to walk all the legs of a tour.
PLAN, WALK, TOUR = range(3)
# A walk is about to open, stands between two stretches, or is within one.
OPENING, STANDING, FLOWING = range(3)
# Beside the stepper's ways to end, a walk asks for the stepper's code, or for Python to follow a leg; or it fails.
NEEDS_STEPPER, HANDED_BACK = range(10, 12)
BAD_FIRST_VALUE, BAD_TIME, BAD_AMOUNT, BAD_LAG, BAD_DURATION, BAD_JUMP = range(20, 26)
UNSOLVABLE, ENDLESS_MODES, ENDLESS_SWITCH, ENDLESS_EVENT = range(30, 34)

# An action is a row: its time, its kind, the number of its event or dose, that of the dose's row, and a factor for the
# dose, which makes up for the rounding of an infusion's ends.
ACTION_TIME, ACTION_KIND, ACTION_SOURCE, ACTION_ROW, ACTION_FACTOR, ACTION_SIZE = range(6)
EVENT, BOLUS, START, STOP = range(4)
# The first of a route's rows, and the one from which the doses' follow.
FIRST_SAMPLE, START_ROW, FIRST_DOSE = range(3)
# A dose's formula has these values.
AMOUNT, LAG, DURATION, RATE = range(4)

# A note for a transcript is a row: its kind, a number, a rate, then the stepper's arguments and their rates.
NOTE_KIND, NOTE_NUMBER, NOTE_RATE, NOTE_ARGUMENTS = range(4)
STEPPED = 0  # steps were taken, up to that number in the history
FIXED_TIME = 1  # the unknowns do not move this time
ACTING = 2  # the action of that number is next
SWITCHING = 3  # that switch turns, and its margin changes at that rate; at 0 if the switch changes nothing
SETTLED = 4  # that action, or with -1 another change, has been followed through
FIRING = 5  # that `when` fires
ASSIGNED = 6  # those that fired have made their assignments

# The exact solution keeps its propagators for up to so many doublings of a short time.
N_DOUBLINGS = 32


class Rules(Record):
    """The addresses of a model's formulas, or 0 for one that it does not need.

    `timed` and `whens` list those of the events' assignments, and `doses` those of the doses. `times` gives the times
    of the timed events. `is_joint` marks the `whens` that fire jointly.
    """

    _fields_ = fields(
        "equations margins conditions constraints times timed n_timed whens is_joint n_whens doses n_doses "
        "algebraic n_algebraic"
    )


class Linear(Record):
    """Equations z' = M z, where z has `size` rows: the states less an origin, a 1, and perhaps the elapsed time.

    The `formula` gives the entries of M at these `rows` and `columns`, from the arguments, with that origin for the
    states, and then their rates. The first `n_own` multiply the states, and the next, one for each state, the 1.
    """

    _fields_ = fields("formula size rows columns n_entries n_own")


class RouteRecord(Record):
    """All that is known of a run before its parameters are.

    `stretches` has a row for just before the start, for the start, for each of `n_corners`, and for the end: a time,
    and then the value and the rate of each of the `driven` arguments. The other inputs stay as they are at the start.
    Each of the `rows` has the inputs, the time and the doses' columns: at the first sample, at the start, and for each
    dose.
    `column_of` has the column of y for each parameter's slopes, counted from the end, or 0. `entry_columns` is for the
    stepper. If there is a `linear` form, it is solved exactly.
    """

    _fields_ = fields(
        "outputs n_outputs is_closed stretches n_stretches n_corners driven n_driven "
        "rows n_dose_rows row_size n_varied column_of entry_columns has_typical linear",
        "start end",
    )


class LogRecord(Record):
    """Rows of one `size`, which a walk adds to. With no `room`, none are kept. One that `is_full` must grow."""

    _fields_ = fields("rows n_rows room size is_full")


class Walk(Record):
    """The state of a walk towards the time `goal`. The stepper's workspace has the states.

    After a failure, `culprit` numbers what failed, and `bad_value` and `bad_time` say more.
    """

    _fields_ = fields(
        "job tour rules route stepper stepper_entry units phase is_closed knows_conditions is_exact status culprit "
        "n_actions next_action n_running stretch n_switches n_quick n_fired n_queued n_own_levels n_driven_levels "
        # The logs of jumps (time, y before, y after), of the switches' times, and of notes.
        "jumps switch_times notes "
        # Work space
        "slots table drifts actions running were_true queued last_fired next_echo before assigned shift velocity "
        "spare_velocity spare_modes inverse vectors matrix ladder blocks slope_lanes "
        "origin rests row_sums",
        "now goal last_switch norm bad_value bad_time",
    )


class TourLeg(Record):
    """A route whose parameters are the unknowns at `slots`, and whose slopes are by the values at `columns`.

    The first of those are the first values of the states numbered `free_states`. Its y is written to `course`, and at
    the outputs numbered `sampled` to the rows from `first_row`. One that `is_handed_back` is only loaded, for Python to
    follow.
    """

    _fields_ = fields("route slots columns n_columns free_states n_free course sampled first_row n_rows is_handed_back")


class TourRecord(Record):
    """Legs that are walked in turn, to fill the data's rows of `states` and of `slopes`, which has `width` columns.

    `known` is the formula of the first values. Of the legs that are done, it adds up the steps and the steps times the
    entries of y, and keeps the `longest` count.
    """

    _fields_ = fields(
        "legs n_legs next_leg is_loaded with_slopes hands_back_all most_steps values unknowns units states slopes "
        "width known n_steps n_entry_steps longest"
    )
