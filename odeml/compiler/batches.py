"""A Batch: one expression over many rows, as a shape and its leaves."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.compiler.data import Data

# Where a variable leaf stands in the vector of unknowns, row by row.
Place = int | range | Array
# Steps ("var", leaf), ("data", leaf), ("number", value) or (operation, *earlier steps); the last is the result.
# That may be ("slope", quantity, weight); see `slope_batch`.
Shape = tuple[tuple[Any, ...], ...]


@dataclass
class Batch:
    """`label` says where in the Pyomo model the rows came from."""

    n_rows: int
    label: Any = None
    shape: Shape = ()
    places: list[Place] = field(default_factory=list)
    data: list[Data] = field(default_factory=list)
    is_shape: bool = False  # a row of information on a noise's size or shape, not on its location


def compact(positions: Any) -> Place:
    if type(positions) is not np.ndarray or not positions.ndim:
        return int(positions)
    first, step = int(positions[0]), int(positions[1] - positions[0]) if len(positions) > 1 else 0
    if step < 0 or (positions[1:] - positions[:-1] != step).any():
        return positions
    return range(first, int(positions[-1]) + 1, step) if step else first


def as_index(place: Place) -> int | slice | Array:
    return slice(place.start, place.stop, place.step) if isinstance(place, range) else place


def position_table(batch: Batch) -> Array:
    """Give the place of each variable leaf (axis 0) in each row."""
    table = np.empty((len(batch.places), batch.n_rows), np.int64)
    for k, place in enumerate(batch.places):
        table[k] = np.arange(place.start, place.stop, place.step) if isinstance(place, range) else place
    return table


def moved(place: Place, distance: int) -> Place:
    if isinstance(place, range):
        return range(place.start + distance, place.stop + distance, place.step)
    return place + distance
