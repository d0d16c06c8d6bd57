"""Fits of different models to the same data, side by side by AIC and BIC."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from odeml.basics.vectorized import Array
from odeml.errors import DataError, listing
from odeml.inference.findings import Findings
from odeml.result import Result

# Warnings that make a fit's likelihood less than its model's best, or its criteria doubtful.
_DOUBTS = ("not_converged", "search_unsure", "poor_fit", "unidentifiable", "on_bound")
# A difference in AIC below this is no reason to prefer a model (Burnham and Anderson's rule of thumb).
SLIGHT = 2.0


def _values(result: Result) -> Array:
    """List the times, values and sides of all measurements, in an order that no model's names or grouping change."""
    dataset, columns = result.dataset, result.model.columns
    rows = np.vstack([np.column_stack([dataset.times, dataset.column(c), dataset.sides(c)]) for c in columns])
    rows = rows[~np.isnan(rows[:, 1])]
    return rows[np.lexsort(rows.T)]


def _require_same_data(results: Mapping[str, Result]) -> None:
    (name, first), *others = results.items()
    ours = _values(first)
    for other, result in others:
        theirs = _values(result)
        # The unit and the origin of time are a model's choice, but the order of the values is not.
        same = ours.shape == theirs.shape and np.allclose(ours[:, 1:], theirs[:, 1:], rtol=1e-9, atol=0)
        if not (same and (np.diff(theirs[np.lexsort([theirs[:, 0], ours[:, 0]]), 0]) >= 0).all()):
            sizes = [f"{fit.n_data} values of {listing(fit.model.columns)}" for fit in (first, result)]
            detail = f"{sizes[0]} against {sizes[1]}" if sizes[0] != sizes[1] else "their values differ"
            raise DataError(
                f"{name} and {other} are fits of different data ({detail}), so their likelihoods do not compare"
            )


def _notes(table: pd.DataFrame, results: Mapping[str, Result]) -> list[str]:
    notes = [
        f"{name} is not a solution of its equations: integrated, "
        f"its RSS is {fit.check['rss'] or np.inf:.6g} and not {fit.rss:.6g}; fit it with the method 'constrained'"
        for name, fit in results.items()
        if not fit.check["agrees"]
    ]
    if len(table) > 1 and np.isfinite(table["aic"].iloc[0]):
        best, by_bic = table.index[0], table["bic"].idxmin()
        close = table.index[1:][table["delta_aic"].iloc[1:] < SLIGHT]
        notes.insert(0, f"AIC and BIC prefer {best}" if best == by_bic else f"AIC prefers {best}, and BIC {by_bic}")
        notes[0] += f"; the data hardly tells it from {listing(close)}" * bool(len(close))
    if len({tuple(sorted(o.noise.is_count for o in fit.model.observables)) for fit in results.values()}) > 1:
        notes.append("some fits give probabilities of counts and others densities, which compare only for large counts")
    if any(parameter.prior for fit in results.values() for parameter in fit.model.parameters):
        notes.append("priors have moved some estimates, but are no part of AIC or BIC")
    return notes


def rank_fits(results: Mapping[str, Result]) -> Findings:
    _require_same_data(results)
    rows = {}
    for name, fit in results.items():
        doubts = ["not_a_solution"] * (not fit.check["agrees"]) + [w.code for w in fit.warnings if w.code in _DOUBTS]
        numbers = {key: getattr(fit, key) for key in ("n_parameters", "log_likelihood", "aic", "bic", "rss")}
        rows[name] = {"model": fit.model.name, **numbers, "status": ", ".join(dict.fromkeys(doubts)) or "ok"}
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="result")).sort_values("aic", kind="stable")
    for criterion in "aic", "bic":
        table.insert(
            table.columns.get_loc(criterion) + 1, f"delta_{criterion}", table[criterion] - table[criterion].min()
        )
    return Findings("rank", table, {}, _notes(table, results))
