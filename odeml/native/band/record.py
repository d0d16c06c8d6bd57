"""What Python and the native factorisation of a band share."""

from odeml.native.records import Record, fields

FACTOR, HELP, FORWARD, BACKWARD, INVERT, MULTIPLY = range(6)
# The factor is stored in strips of so many rows.
STRIP = 8
# The counters that two threads share, each in a cache line of its own.
CLAIMED, FINISHED, FAILED, CROWDED = range(0, 32, 8)
# The helper leaves after so many long waits.
MOST_WAITS = 20


class Band(Record):
    """Strip s of `lower` has the columns from 8 s - `reach` to 8 s + 7, each with its 8 rows together.

    It is zero before the column `firsts[s]`, and is not read there. Its diagonal is kept as the inverses, `pivots`.
    `diagonals` at `offsets`, with the `shift` and without what is not `free`, are the matrix. `right` has `n_right`
    rows to solve in place. The inverse's diagonal goes to `variances`, and its entries in the band below each of the
    `chosen` to a row of `columns`. The diagonals times `right` are added to `product`, which needs no factor.
    """

    _fields_ = fields(
        "action n n_strips reach n_offsets n_right n_chosen lower firsts pivots counters "
        "diagonals offsets shift free right variances chosen columns window scratch product"
    )
