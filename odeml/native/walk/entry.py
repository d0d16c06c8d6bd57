"""The entry point of the walk, for Numba."""

from typing import Any

from odeml.native.walk.records import PLAN, WALK, Walk
from odeml.native.walk.route import walk
from odeml.native.walk.schedule import plan
from odeml.native.walk.tour import walk_tour


def run(w: Any) -> int:
    if w.job == PLAN:
        plan(w)
        return w.status
    return walk(w) if w.job == WALK else walk_tour(w)


ENTRY = run, Walk
