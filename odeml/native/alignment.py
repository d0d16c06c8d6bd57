"""Work space whose lanes never straddle two cache lines."""

import numpy as np

from odeml.basics.vectorized import Array
from odeml.native.records import address

CACHE_LINE = 8  # numbers


def aligned(size: int) -> Array:
    """Make room that begins with a cache line."""
    room = np.empty(size + CACHE_LINE)
    return room[-address(room) // 8 % CACHE_LINE :][:size]
