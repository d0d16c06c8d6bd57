"""Sampling a fit's posterior, and saying whether the draws can be trusted."""

from collections.abc import Iterator
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd

from odeml.analysis.sampling.chains import Plan, library, run_chain
from odeml.analysis.sampling.posterior import Posterior, root_of
from odeml.analysis.sampling.refusals import require_one_solution, require_proper
from odeml.analysis.study.running import Study
from odeml.basics.vectorized import Array
from odeml.errors import NumericalError, listing
from odeml.inference.derived import derived_in_draws
from odeml.inference.findings import Findings
from odeml.inference.likelihood import own_size
from odeml.inference.restore import shown_reading, start_of, task_of
from odeml.options.analyses import SampleOptions
from odeml.problem.solution import FitWarning
from odeml.result import Result

# The limits of Vehtari et al. (2021).
MOST_R_HAT, FEWEST_EFFECTIVE = 1.01, 400
# Another optimum matters if its log likelihood is within this of the fit's. A draw has been there if it is nearer to it
# than this share of the way from the fit.
RIVAL, VISITED = 5.0, 0.25
# These warnings of a fit hold for its posterior too.
INHERITED = ("not_converged", "search_unsure", "poor_fit", "not_a_solution", "outlier")


@np.errstate(all="ignore")
def _row(chains: Array) -> dict[str, float]:
    arviz = library("arviz")
    halves = chains if len(chains) > 1 else chains[:, : chains.size // 2 * 2].reshape(2, -1)
    low, high = np.quantile(chains, [0.025, 0.975])
    row = {"mean": chains.mean(), "sd": chains.std(ddof=1), "ci_low": low, "ci_high": high}
    return row | {"r_hat": arviz.rhat(halves), "ess": arviz.ess(chains), "ess_tail": arviz.ess(chains, method="tail")}


def _missed(result: Result, draws: pd.DataFrame) -> Iterator[str]:
    """Describe each optimum that fits about as well, and that no draw has come near."""
    names = [name for name in result.parameter_values if name in draws]
    own = np.array([result.parameter_values[name].value for name in names])
    errors = np.array([result.parameter_values[name].stderr for name in names])
    errors = np.where(errors > 0, errors, draws[names].std())
    for minimum in result.details.get("minima", ()):
        other = np.array([minimum["parameters"][name] for name in names], float)
        way = (other - own) / errors
        is_rival = (minimum.get("log_likelihood") or -np.inf) > result.log_likelihood - RIVAL and way @ way > 9
        progress = (draws[names].to_numpy() - own) / errors @ way / max(way @ way, 1.0)
        if is_rival and progress.max() < 1 - VISITED:
            yield listing(
                (f"{names[k]} = {other[k]:.4g}" for k in np.flatnonzero(np.abs(way) >= min(3, np.abs(way).max()))), 4
            )


def _doubts(result: Result, table: pd.DataFrame, draws: pd.DataFrame, diverging: Array) -> Iterator[FitWarning]:
    advice = "ask for more --draws, or give priors or narrower bounds"
    for name in (name for name in draws if name not in table.index):
        n_lost = draws[name].isna().sum()
        yield FitWarning("undefined", f"{name} is undefined in {n_lost} of {len(draws)} draws, so it is not summed up")
    if (unmixed := ~(table["r_hat"] <= MOST_R_HAT)).any():
        named = listing((f"{name} ({r_hat:.3f})" for name, r_hat in table["r_hat"][unmixed].items()), 6)
        yield FitWarning("r_hat", f"the chains disagree, with an R-hat above {MOST_R_HAT} for {named}; {advice}")
    if (few := ~((effective := table[["ess", "ess_tail"]].min(axis=1)) >= FEWEST_EFFECTIVE)).any():
        named = listing((f"{name} ({count:.0f})" for name, count in effective[few].items()), 6)
        yield FitWarning("few_draws", f"there are under {FEWEST_EFFECTIVE} effective draws of {named}; {advice}")
    if n := int(diverging.sum()):
        where = "the posterior bends too sharply there, or the equations cannot be integrated"
        yield FitWarning(
            "divergences",
            f"{n} of {len(draws)} paths diverged, so a part may be missing: {where}; give priors or narrower bounds",
        )
    if missed := list(_missed(result, draws)):
        more = f" (and {len(missed) - 1} more)" * (len(missed) > 1)
        message = f"the chains never reached an optimum that fits as well, at {missed[0]}{more}"
        yield FitWarning("other_optimum", f"{message}; the draws hold only near the fit, and bounds can choose")
    yield from (FitWarning(w.code, f"in the fit, {w.message}") for w in result.warnings if w.code in INHERITED)


def sample_fit(result: Result, options: SampleOptions, study: Study) -> Findings:
    task, fit, reading = task_of(result), start_of(result), shown_reading(result)
    require_one_solution(result, task)
    library("nutpie")
    sizes = {o.column: own_size(reading, o) for o in task.model.observables if not o.states_noise}
    posterior = Posterior(task, fit, sizes)
    top, height = posterior.climb(posterior.first)
    if height is None:
        raise NumericalError(
            "cannot sample this fit: from its values the equations cannot be integrated, or cannot give the data"
        )
    require_proper(posterior, top, height.value, height.curvature)
    plan = Plan(task, fit, sizes, top, root_of(height.curvature), options.draws, options.seed)
    records = study.run(run_chain, plan, range(options.chains), "chains")
    if errors := [record["error"] for record in records if "error" in record]:
        raise NumericalError(f"{len(errors)} of {len(records)} chains failed, the first because {errors[0]}")
    values = np.concatenate([record["values"] for record in records])
    columns = dict(zip(posterior.names, values.T))
    columns |= derived_in_draws(posterior.task, np.array([posterior.unknowns(row) for row in values]))
    columns = {name: column for name, column in columns.items() if name in posterior.names or np.ptp(column) != 0}
    rows = {name: _row(c.reshape(options.chains, -1)) for name, c in columns.items() if not np.isnan(c).any()}
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="parameter"), dtype=float)
    index = pd.MultiIndex.from_product([range(options.chains), range(options.draws)], names=["chain", "draw"])
    draws, diverging = pd.DataFrame(columns, index), np.concatenate([record["diverging"] for record in records])
    warnings = list(_doubts(result, table, draws, diverging))
    chains = f"{options.chains} chain{'s' * (options.chains > 1)}"
    notes = [f"{chains} of {options.draws} draws; the intervals hold the central 95%"]
    if flat := [name for name, is_flat in zip(posterior.names, posterior.is_flat) if is_flat]:
        notes.append(f"with no prior, and so uniform within their bounds (on the log scale if `log`): {listing(flat)}")
    return Findings(
        "sample",
        table.drop(columns="ess_tail"),
        {"draws": draws},
        notes,
        {"result": result, "diverging": diverging},
        warnings,
    )


def inference_data(findings: Findings) -> Any:
    """Give the draws as ArviZ holds them."""
    draws, n_chains = findings.tables["draws"], len(findings.tables["draws"].index.levels[0])
    # A netCDF name cannot hold a slash, nor be that of a dimension.
    names = [name.replace("/", "|") + "_" * (name in ("chain", "draw")) for name in draws]
    posterior = dict(zip(names, draws.to_numpy().T.reshape(len(names), n_chains, -1)))
    with catch_warnings(action="ignore"):
        return library("arviz").from_dict(
            posterior, sample_stats={"diverging": findings.details["diverging"].reshape(n_chains, -1)}
        )
