"""The ways to propose a start, by the names that a plan calls them.

A strategy is a function of the search so far and of the number of turns that it has had. It yields the requests that it
wants solved in this turn, and may raise NumericalError. Soft fits are solved one by one, so between two of its requests
a strategy for them sees `search.latest`.
"""

from collections.abc import Callable, Iterator

from odeml.search.fits import Request
from odeml.search.state import SearchState
from odeml.search.strategies import analogues, derivatives, for_nodes, for_shots, repair, simple

Strategy = Callable[[SearchState, int], Iterator[Request]]

STRATEGIES: dict[str, dict[str, Strategy]] = {
    "shot": {"given": for_shots.given, "best fit": for_shots.best_fit, "draws": for_shots.draws},
    "soft": {
        "given": simple.given,
        "data": simple.data,
        "random parameters": simple.data_at_random_parameters,
        "random simulation": simple.random_simulation,
        "filter": simple.ensemble_filter,
        "derivatives": derivatives.propose,
        "analogue": analogues.propose,
        "repair": repair.propose,
    },
    "nodes": {"given": for_nodes.given, "given, with many nodes": for_nodes.given_with_many, "draws": for_nodes.draws},
}
