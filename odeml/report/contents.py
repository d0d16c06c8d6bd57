"""Which figures a fit has. It is known without Matplotlib, which takes a while to load."""

import numpy as np

from odeml.inference.record import FitRecord

MOST_POINTS = 20_000  # of one series in a figure


def free_names(result: FitRecord) -> list[str]:
    """Name the free parameters, first those that all experiments share."""
    names = [name for name, quantity in result.parameter_values.items() if not quantity.fixed]
    return sorted(names, key=lambda name: name not in result.model.parameter_names)


def path_of(result: FitRecord) -> list[tuple[float | None, dict[str, float]]]:
    """Return the parameters at the end of each alpha, or of each other stage."""
    path: list[tuple[float | None, dict[str, float]]] = []
    for stage in result.stages if free_names(result) else ():
        repeats = bool(path) and stage["alpha"] is not None and path[-1][0] == stage["alpha"]
        path[len(path) - repeats :] = [(stage["alpha"], stage["parameters"])]
    return path


def search_heights(result: FitRecord) -> dict[str, list[float | None]]:
    """Give, by their kind, what each start of the search ended at; None for one that failed."""
    found: dict[str, list[float | None]] = {}
    if result.details.get("minima") and "starts_asked" in result.details:
        ends = [(m.get("log_likelihood"), m["count"]) for m in result.details["minima"]]
        heights = [None if height is None else -2 * height for height, count in ends for _ in range(count)]
        return {"start": heights + [None] * (result.details["starts"] - len(heights))}
    for entry in result.details.get("search", ()):
        found.setdefault(entry.get("kind", "attempt"), []).append(entry["cost"])
    return {kind: costs for kind, costs in found.items() if len(costs) > 1 and any(cost is not None for cost in costs)}


def figure_kinds(result: FitRecord) -> list[str]:
    has = {
        "experiments": True,
        "residuals": True,
        "fit": True,
        "search": search_heights(result),
        "delay": "delay_scan" in result.details,
        "alpha": "alpha_segments" in result.details,
        "path": len(path_of(result)) > 1,
        "correlation": np.isfinite(result._correlations.diagonal()).sum() > 1,
    }
    return [kind for kind, has_it in has.items() if has_it]
