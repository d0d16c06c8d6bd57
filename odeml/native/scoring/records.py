"""What Python and the native scoring share."""

from odeml.native.records import Record, fields

# The group of a part whose noise is stated.
NO_GROUP = -1


class PartRecord(Record):
    """Terms of one `formula` at these `rows` of the samples. A term `is_square` of its value, or is the value.

    The formula's inputs are the sampled `states`, the unknowns in the term's row of `parameters`, and its row of
    `given`.
    Its slopes have a row for each of `n_kinds`; see `Terms`. They go to the array `slopes`, if there is one: first by
    the samples' columns, if the formula reads a state, and then by its row of `own_columns`.

    The parts of one `group` share an unknown variance. To a part's sum of squares, `least` is then added.
    `cost` is the sum of its terms, and `factor` the slope of the whole cost by that.
    """

    _fields_ = fields(
        "formula rows n_rows states n_states parameters own_columns n_parameters given n_given n_kinds is_square group "
        "values slopes",
        "weight least cost factor",
    )


class Scoring(Record):
    """The `parts`, on samples that have `n_sampled` states in a row, with slopes by `width` of the `columns`.

    If there is a `gradient`, the slopes are added up: to half of that, and to half of the curvature `matrix`, which
    follows it in memory. Both have this `size`.
    """

    _fields_ = fields(
        "parts n_parts n_groups states slopes columns n_sampled width unknowns with_slopes gradient matrix size "
        # Work space
        "slots chained places",
        "cost",
    )
