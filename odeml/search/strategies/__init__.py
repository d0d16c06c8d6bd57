"""The ways to start an attempt, a file each.

To add one, write `propose(state)` as in `interface.py`, put its thresholds in `search/tuning.py`, and list it here.
"""

from odeml.search.strategies import (
    analogues,
    beginning,
    data,
    derivatives,
    ensemble,
    hops,
    random_parameters,
    random_simulation,
    repair,
    simulation,
)
from odeml.search.strategies.interface import Strategy

# Tried once each, first.
OPENING: list[Strategy] = [derivatives.propose, data.propose, simulation.propose]
# Each round goes to the first of these that proposes anything, so each leaves some rounds to those after it.
ROUNDS: list[Strategy] = [analogues.propose, ensemble.propose, random_simulation.propose]
# A round that none of them takes goes to this.
FALLBACK: Strategy = random_parameters.propose
# Tried after each attempt, on what it found.
AFTER_ATTEMPT: list[Strategy] = [repair.propose]
# Tried last, on the best of all.
CLOSING: list[Strategy] = [hops.propose, beginning.propose]
