"""Walking all the legs of a fit in one call, from the unknowns to the states in each row of the data. For Numba."""

from typing import Any

import numpy as np

from odeml.native.primitives import integers, jit, reals, record_at
from odeml.native.stepper.workspace import DONE
from odeml.native.walk.access import clear, copy_numbers, linearise, route_row, workspace_at
from odeml.native.walk.records import BAD_FIRST_VALUE, HANDED_BACK, OPENING, START_ROW, TourLeg, TourRecord
from odeml.native.walk.route import walk

tour_at = record_at(TourRecord)
leg_at = record_at(TourLeg)


@jit
def _load(w: Any, tour: Any, leg: Any) -> bool:
    """Set a leg's parameters, units and first y. Say whether that y is finite."""
    s = workspace_at(w.stepper)
    w.route = leg.route
    w.phase = OPENING
    s.width = 1 + leg.n_columns if tour.with_slopes else 1
    s.out = leg.course
    s.steps_left = tour.most_steps
    for k in range(s.first_signal - s.n):
        reals(s.arguments)[s.n + k] = reals(tour.unknowns)[integers(leg.slots)[k]]
    for c in range(s.width - 1):
        reals(w.units)[c] = reals(tour.units)[integers(leg.columns)[c]]
    if leg.n_free < s.n:
        linearise(w, tour.known, route_row(w, START_ROW))
        copy_numbers(s.y, w.table, s.n * s.width)
    for c in range(leg.n_free):
        row = s.y + 8 * s.width * integers(leg.free_states)[c]
        clear(row, s.width)
        reals(row)[0] = reals(tour.values)[integers(leg.columns)[c]]
        if tour.with_slopes:
            reals(row)[1 + c] = 1.0
    is_finite = True
    for k in range(s.n * s.width):
        is_finite &= abs(reals(s.y)[k]) < np.inf
    return is_finite


@jit
def _sample(s: Any, tour: Any, leg: Any) -> None:
    """Copy a leg's course to the rows of the data that it accounts for."""
    for row in range(leg.n_rows):
        y = leg.course + 8 * s.n * s.width * integers(leg.sampled)[row]
        for i in range(s.n):
            place = (leg.first_row + row) * s.n + i
            reals(tour.states)[place] = reals(y)[i * s.width]
            copy_numbers(tour.slopes + 8 * tour.width * place, y + 8 * (i * s.width + 1), s.width - 1)


@jit
def walk_tour(w: Any) -> int:
    """Walk the legs from `next_leg` on. Give DONE, or why the present one stopped."""
    s = workspace_at(w.stepper)
    tour = tour_at(w.tour)
    while tour.next_leg < tour.n_legs:
        leg = leg_at(integers(tour.legs)[tour.next_leg])
        if not tour.is_loaded and not _load(w, tour, leg):
            return BAD_FIRST_VALUE
        tour.is_loaded = True
        if tour.hands_back_all or leg.is_handed_back:
            return HANDED_BACK
        status = walk(w)
        if status != DONE:
            return status
        _sample(s, tour, leg)
        n_steps = tour.most_steps - s.steps_left
        tour.n_steps += n_steps
        tour.n_entry_steps += n_steps * s.n * s.width
        tour.longest = max(tour.longest, n_steps)
        tour.is_loaded = False
        tour.next_leg += 1
    return DONE
