"""Work space whose lanes never straddle two cache lines."""

import math

import numpy as np

from odeml.basics.vectorized import Array
from odeml.native.records import Record, address, rounded_up

CACHE_LINE = 8  # numbers


def aligned(size: int) -> Array:
    """Make room that begins with a cache line."""
    room = np.empty(size + CACHE_LINE)
    return room[-address(room) // 8 % CACHE_LINE :][:size]


def give_work_space(record: Record, **shapes: tuple[int, ...]) -> dict[str, Array]:
    """Make arrays of zeros that each begin with a cache line, and put their addresses in the fields of their names."""
    sizes = [math.prod(shape) for shape in shapes.values()]
    room = np.zeros(sum(sizes) + CACHE_LINE * (len(sizes) + 1))
    origin = address(room) // 8
    first = rounded_up(origin, CACHE_LINE) - origin
    arrays = {}
    for (name, shape), size in zip(shapes.items(), sizes):
        arrays[name] = room[first : first + size].reshape(shape)
        setattr(record, name, 8 * (origin + first))
        first += rounded_up(size, CACHE_LINE)
    # As `Record.share` does, to keep them alive.
    vars(record).setdefault("arrays", {}).update(arrays)
    return arrays
