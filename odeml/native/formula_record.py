"""The records of a `Formula`, which machine code reads."""

from odeml.native.records import Record, fields


class TapeRecord(Record):
    """A `Tape`. Of its inputs, only those that are `used` need to be put in their slots."""

    _fields_ = fields("steps n_steps used n_used constants n_constants first_constant results n_results")


class FormulaRecord(Record):
    """Two tapes: of the `values`, and of the `slopes` that are not always zero, which have these `rows` and `columns`.

    In a walk, the first `n_shared` inputs are the stepper's arguments, and the caller gives the others. `targets` has
    the state that each value is for, if it is for one.
    """

    _fields_ = fields("values slopes rows columns n_shared targets")
