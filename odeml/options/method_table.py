"""The one table of methods. It imports nothing heavy, since options and `--help` read it too."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass

from odeml.errors import OptionError

# What a model or its data may have that not every method can handle, with the words for it.
FEATURES = {
    "delays": "take delays",
    # In the equations, or into a past that no `history` gives; those of observables are the others.
    "memory": "take delays",
    # The same, but of states alone: a delayed input is known in advance.
    "remembered states": "take delays",
    "conditions": "take a 'when'",
    "estimated times": "estimate the time of an event or a dose",
    "steady states": "take a steady state",
    "algebraic equations": "take an algebraic equation",
    "drift": "track a drifting parameter",
    "maps": "take a map",
    "other noise": "take noise that is neither normal nor lognormal",
    "other priors": "take a prior that is not normal, or one on a log scale",
    "censoring": "take censored values",
    "row values": "take an observable whose parameter or input changes from row to row",
}
_BEYOND_FILTERS: tuple[str, ...] = ("delays", "other noise", "other priors", "censoring", "row values")
_BEYOND_FILTERS += ("conditions", "estimated times", "steady states", "algebraic equations")


@dataclass(frozen=True)
class Method:
    """`module` is a file of `odeml.methods` with `solve(task, run)`, which returns a Solution.

    A method that has a Pyomo model also has `formulate(task, run)` there. A filter minimises no single cost.
    """

    module: str
    lacks: tuple[str, ...] = ()
    has_pyomo_model: bool = False
    is_filter: bool = False


METHODS = {
    "penalty": Method("penalty", has_pyomo_model=True),
    "constrained": Method("constrained", lacks=("drift",), has_pyomo_model=True),
    "shooting": Method("shooting", lacks=("remembered states", "drift", "maps")),
    "ukf": Method("filters", lacks=_BEYOND_FILTERS, is_filter=True),
    "ekf": Method("filters", lacks=_BEYOND_FILTERS, is_filter=True),
    "enkf": Method("filters", lacks=_BEYOND_FILTERS, is_filter=True),
}
FILTERS = tuple(name for name, method in METHODS.items() if method.is_filter)


def alternatives(names: Iterable[str]) -> str:
    *others, last = map(repr, names)
    return f"{', '.join(others)} or {last}" if others else last


def require_features(method: str, features: Collection[str], subject: str | None = None) -> None:
    """Refuse a model with a feature that the method lacks, and name the methods that can fit it."""
    for feature in METHODS[method].lacks:
        if feature in features:
            able = [name for name, other in METHODS.items() if not set(other.lacks) & set(features)]
            raise OptionError(
                f"{subject or f'the method {method!r}'} cannot {FEATURES[feature]}; use the method {alternatives(able)}"
                + ", or hold it with the option 'fix'" * (feature == "drift")
            )
