"""The cost over two parameters, minimised over the states and all other parameters."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.ndimage import minimum_filter

from odeml.analysis.diagnosis import directions_of, parameter_hessian
from odeml.analysis.refit import Refitter, chosen_unknowns
from odeml.analysis.study.running import Record, Study, failure_notes
from odeml.basics.vectorized import Array
from odeml.errors import NumericalError, OptionError, listing
from odeml.inference.findings import Findings
from odeml.inference.intervals import Quantity
from odeml.inference.restore import start_of, task_with_noise_held
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.result import Result

MOST_MINIMA_FOLLOWED = 8

Shared = tuple[Task, Start, list[int], Array]


def _one_row(shared: Shared, y: float) -> Record:
    """Fit a row of the grid outwards from the point nearest to the fit, each starting from its neighbour."""
    task, start, which, xs = shared
    refitter, costs = Refitter(task, start, which), np.full(len(xs), np.nan)
    middle, starts = int(np.abs(xs - start.parameters[which[0]]).argmin()), dict[int, Start]()
    for j in sorted(range(len(xs)), key=lambda j: abs(j - middle)):
        neighbour = starts.get(j + int(np.sign(middle - j)))
        try:
            costs[j], starts[j] = refitter.at(np.array([xs[j], y]), neighbour or start, from_afar=neighbour is None)
        except NumericalError:
            continue
    return {"costs": costs}


def _descend(shared: Shared, point: list[float]) -> Record:
    task, start, which, _ = shared
    start = Refitter(task, start, which).at(np.array(point), start, from_afar=True)[1]
    cost, found = Refitter(task, start, []).at(np.empty(0), start)
    return {"cost": cost, "point": found.parameters[which]}


def _axis(task: Task, k: int, quantity: Quantity, given: tuple[float, float] | None, n_points: int) -> Array:
    parameter = task.unknowns[k].parameter
    reach = 4 * quantity.stderr if 0 < 4 * quantity.stderr < abs(quantity.value) else abs(quantity.value) / 2 or 1.0
    low, high = given or (max(quantity.value - reach, parameter.lower), min(quantity.value + reach, parameter.upper))
    if low < parameter.lower or high > parameter.upper or (parameter.log and low <= 0):
        raise OptionError(f"option 'ranges': {low:g} to {high:g} is not within the bounds of {task.unknowns[k].name}")
    return (np.geomspace if parameter.log else np.linspace)(low, high, n_points)


def landscape_of(
    result: Result,
    names: tuple[str, ...] | None,
    ranges: Mapping[str, tuple[float, float]],
    n_points: int,
    study: Study,
) -> Findings:
    task = task_with_noise_held(result)
    which = chosen_unknowns(task, names or tuple(ranges) * (len(ranges) == 2) or None)
    pair = [task.unknowns[k].name for k in which]
    if len(set(which)) != 2 or len(which) != 2:
        raise OptionError(f"option 'parameters': a landscape needs two, as in A,B; found {listing(pair)}")
    if stray := [name for name in ranges if name not in pair]:
        raise OptionError(f"option 'ranges': expected {pair[0]} or {pair[1]}, found {listing(stray)}")
    xs, ys = (_axis(task, k, result.parameter_values[name], ranges.get(name), n_points) for k, name in zip(which, pair))
    shared = task, start_of(result), which, xs
    records = study.run(_one_row, shared, ys.tolist())
    costs = np.array([record.get("costs", np.full(n_points, np.nan)) for record in records], float)
    known = np.nan_to_num(costs, nan=np.inf)
    is_hollow = known == minimum_filter(known, 3, mode="nearest")
    # A narrow valley can hold several minima between the points, so its lowest points are followed too.
    hollows = sorted(zip(*np.nonzero(np.isfinite(known))), key=lambda at: (not is_hollow[at], known[at]))
    minima: list[list[float]] = []
    for record in study.run(_descend, shared, [[xs[j], ys[i]] for i, j in hollows[:MOST_MINIMA_FOLLOWED]]):
        point = record.get("point", [np.nan] * 2)
        inside = xs[0] <= point[0] <= xs[-1] and ys[0] <= point[1] <= ys[-1]
        if inside and all(
            (np.abs(np.subtract(point, other[:2])) > [np.ptp(xs) / 50, np.ptp(ys) / 50]).any() for other in minima
        ):
            minima.append([*point, record["cost"]])
    found = pd.DataFrame(
        sorted(minima, key=lambda row: row[2]), pd.RangeIndex(1, len(minima) + 1, name="minimum"), [*pair, "least cost"]
    )
    details = {
        "fit": shared[1].parameters[which],
        "log": [task.unknowns[k].parameter.log for k in which],
        "shown": ["minima"],
    }
    if (hessian := parameter_hessian(result)) is not None:
        others = hessian.index.difference(pair)
        own, across, rest = (hessian.loc[a, b].to_numpy() for a, b in [(pair, pair), (pair, others), (others, others)])
        details["directions"] = directions_of(own - across @ np.linalg.pinv(rest, hermitian=True) @ across.T)
    table = pd.DataFrame(costs, pd.Index(ys, name=pair[1]), pd.Index(xs, name=pair[0]))
    return Findings("landscape", table, {"minima": found}, failure_notes(records), details)
