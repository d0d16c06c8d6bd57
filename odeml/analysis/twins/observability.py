"""Local observability by the delay-coordinates map (2015, section III and appendix). It needs no data."""

from dataclasses import replace
from itertools import combinations
from math import ceil, comb
from typing import Any

import casadi as ca
import numpy as np
import pandas as pd

from odeml.analysis.twins.twin import Twin, observing
from odeml.basics.vectorized import Array
from odeml.data.dataset import Experiment
from odeml.dynamics.flow import Flow, TooManySteps
from odeml.dynamics.simulation import start_time
from odeml.dynamics.system import System, system_of
from odeml.errors import NumericalError, OptionError
from odeml.inference.findings import Findings
from odeml.language.expressions import names_in
from odeml.language.model import Model
from odeml.language.rewriting import with_constant_inputs
from odeml.options.analyses import ObservabilityOptions
from odeml.options.fitting import FitOptions, SimulateOptions
from odeml.options.names import EVERY, assign
from odeml.problem.memory import require_bytes
from odeml.problem.scales import scales_of
from odeml.problem.start import Path
from odeml.problem.task import Task

MOST_SETS = 500


def _slopes_of_signals(system: System, p: Array, free: list[int], points: Path, lags: Array) -> Array:
    """Compute d h(x(t + lag)) / d (x(t), p), shape (n_lags, n_points, n_observables, n_unknowns)."""
    n, is_map = len(system.model.states), system.model.is_map
    moves, origin = ca.SX.sym("S", n, n + len(free)), ca.SX.sym("origin")

    def varied(f: ca.SX) -> list[ca.SX]:
        slopes = ca.jacobian(f, system.x) @ moves + ca.horzcat(ca.SX(f.numel(), n), ca.jacobian(f, system.p)[:, free])
        return ca.substitute([f, slopes], [system.p, system.t], [ca.SX(ca.DM(p)), system.t + origin])

    (rhs, variation), z = varied(system.rhs), ca.vertcat(system.x, ca.vec(moves), origin)
    scale = np.abs(points.states).max(axis=0) + 1e-300
    # Each direction is followed relative to its own length, which chaos makes grow without limit.
    lengths = (
        ca.sqrt(ca.sum1((moves / np.tile(scale[:, None], n + len(free))) ** 2))
        + 1e-3 / np.append(scale, np.abs(p[free]) + 1e-9)[None]
    )
    allowed = 1e-7 * ca.vertcat(scale, ca.vec(ca.DM(scale) @ lengths), 1)
    whole = ca.vertcat(rhs, ca.vec(variation), origin if is_map else 0)
    flow = Flow(z, system.u, system.t, whole, len(points.times), None if is_map else allowed)
    read = ca.Function("read", [z, system.t], [ca.densify(varied(system.signal)[1].T)]).map(len(points.times))
    members = np.hstack(
        [points.states, np.tile(np.eye(n + len(free), n).ravel(), (len(points.times), 1)), points.times[:, None]]
    )
    found, none = [], np.empty(0)
    for before, lag in zip(np.append(0, lags), lags):
        try:
            members = flow.advance(members, before, lag, none, none).copy() if lag > before else members
        except TooManySteps:
            raise NumericalError(
                f"the equations are too stiff, or blow up, to follow for a delay of {lag:.3g}"
            ) from None
        found.append(read(members.T, lag).full().T.reshape(len(members), -1, n + len(free)))
    return np.array(found)


def uncertainties(jacobians: Array) -> Array:
    """Compute nu = sqrt(diag((J'J)^-1)) for each of a stack of Jacobians; infinite where J'J is singular."""
    norms = np.linalg.norm(jacobians, axis=1, keepdims=True) + 1e-300
    padding = np.zeros((len(jacobians), jacobians.shape[2], jacobians.shape[2]))
    _, sizes, axes = np.linalg.svd(
        np.concatenate([np.nan_to_num(jacobians / norms), padding], axis=1), full_matrices=False
    )
    flat = sizes < 1e-12
    variances = np.einsum("pkj,pk->pj", axes**2, np.where(flat, 0.0, 1 / np.where(flat, 1.0, sizes) ** 2))
    return np.where(np.einsum("pkj,pk->pj", axes**2, flat) > 1e-8, np.inf, np.sqrt(variances) / norms[:, 0])


def _sets(model: Model, given: list[list[str]], size: int | None) -> list[list[str]]:
    if size is None:
        return [observing(model, names).columns for names in given or [model.observing_something().columns]]
    pool = observing(model, [name for names in given for name in names] or model.state_names).columns
    if not 0 < comb(len(pool), size) <= MOST_SETS:
        raise OptionError(
            f"option 'size': there are {comb(len(pool), size)} sets of {size} among {len(pool)}, "
            f"expected 1 to {MOST_SETS}; name the candidates with 'observe'"
        )
    return [list(names) for names in combinations(pool, size)]


def _usual_delays(time_scale: float, is_map: bool) -> Array:
    if is_map:
        return time_scale * np.arange(1, 4)
    return np.array([float(f"{delay:.2g}") for delay in time_scale * np.geomspace(0.1, 4, 17)])


def _free_parameters(model: Model, fixed: tuple[str, ...]) -> list[int]:
    held = assign("fix", dict.fromkeys(fixed), model.parameter_names).keys() | {*model.unused, *model.noise_parameters}
    return [k for k, name in enumerate(model.parameter_names) if name not in held]


def _medians(samples: Array) -> Array:
    """Take medians over the points, without averaging two values, one of which may be infinite."""
    return np.sort(samples, axis=1)[:, samples.shape[1] // 2]


def _best_of(model: Model, medians: Array, delays: Array, unknowns: list[str], sizes: Array) -> dict[str, Any]:
    """Return the delay at which the hidden unknowns are best determined, and the least certain of them there."""
    seen = names_in("state", *(observable.expression for observable in model.observables))
    hidden = [k for k, name in enumerate(unknowns) if name not in seen] or list(range(len(unknowns)))
    with np.errstate(over="ignore"):
        relative = medians / sizes
    best = int(np.log(np.nan_to_num(relative, posinf=1e300)[:, hidden]).mean(axis=1).argmin())
    worst = hidden[int(relative[best, hidden].argmax())]
    return {
        "best delay": delays[best],
        "least certain": unknowns[worst],
        "its nu": medians[best, worst],
        "nu over its size": relative[best, worst],
    }


def _findings(samples: dict[str, Array], ranking: dict[str, Any], delays: Array, unknowns: list[str]) -> Findings:
    table = pd.DataFrame(list(ranking.values()), pd.Index(list(ranking), name="observe"))
    table = table.sort_values("nu over its size", kind="stable")
    index = pd.MultiIndex.from_product([list(samples), delays], names=["observe", "delay"])
    by_delay = pd.DataFrame(np.vstack([_medians(found) for found in samples.values()]), index, unknowns)
    blind = table[np.isinf(table["its nu"])]["least certain"]
    notes = [f"of these sets, measure {table.index[0]}"] * (len(table) > max(len(blind), 1))
    notes += [f"{label} does not determine {name}" for label, name in blind.items()]
    details = {"samples": samples, "delays": delays, "unknowns": unknowns}
    return Findings("observability", table, {"median_nu": by_delay}, notes, details)


def observability_of(
    model: Model,
    simulation: SimulateOptions,
    given: list[list[str]],
    options: ObservabilityOptions,
    conditions: Experiment | None,
) -> Findings:
    levels = {name: s.level for name, s in conditions.inputs.items() if s.level is not None} if conditions else {}
    if model.delays or len(levels) < len(model.inputs) or any(parameter.drift for parameter in model.parameters):
        raise OptionError(
            "observability needs a model without delays, changing inputs or drift; "
            "fit simulated data and use `odeml diagnose`"
        )
    if model.features & {"events", "algebraic equations"}:
        raise OptionError(
            "observability needs smooth differential equations; fit simulated data and use `odeml diagnose`"
        )
    sets = _sets(model, given, options.size)
    model = observing(model, [name for names in sets for name in names])
    if simulation.until is not None and not model.is_map:
        simulation = replace(simulation, dt=(simulation.until - start_time(model)) / 2000)
    twin = Twin.simulate(model, replace(simulation, noise={EVERY: 0.0}, snr=None), conditions)
    time_scale = scales_of(Task.of(model, twin.dataset(model.columns), FitOptions())).time
    model = with_constant_inputs(model, levels)
    delays = np.array(options.delays) if options.delays else _usual_delays(time_scale, model.is_map)
    free = _free_parameters(model, options.fix)
    unknowns = [*model.state_names, *(model.parameter_names[k] for k in free)]
    p = np.array([twin.parameters.get(name, 1.0) for name in model.parameter_names])
    rows = np.unique(np.linspace(0, len(twin.truth.times) - 1, options.points).round().astype(int))

    # One integration serves every set and delay: it stops at each multiple of a delay that any of them needs.
    counts = [ceil((options.dimension or len(unknowns) + 2) / len(names)) for names in sets]
    wanted = np.outer(delays, np.arange(max(counts)))
    steps = time_scale * np.arange(round(wanted.max() / time_scale) + 1)
    lags = steps if model.is_map else np.unique(wanted.round(12))
    n_slopes = len(lags) * len(rows) * len(model.columns) * len(unknowns)
    require_bytes(16 * n_slopes, "this analysis", "use fewer points or delays")
    slopes = _slopes_of_signals(system_of(model), p, free, Path(twin.truth.times[rows], twin.truth.states[rows]), lags)
    places = np.interp(wanted, lags, np.arange(len(lags))).round().astype(int)

    sizes = np.append(twin.truth.states.std(axis=0), np.abs(p[free])) + 1e-300
    samples, ranking = {}, {}
    for names, count in zip(sets, counts):
        label, own = ",".join(names), slopes[:, :, [model.columns.index(name) for name in names]]
        jacobians = (own[at[:count]].swapaxes(0, 1).reshape(len(rows), -1, len(unknowns)) for at in places)
        samples[label] = np.array([uncertainties(stack) for stack in jacobians])
        ranking[label] = _best_of(observing(model, names), _medians(samples[label]), delays, unknowns, sizes)
    return _findings(samples, ranking, delays, unknowns)
