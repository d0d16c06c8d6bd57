"""Profile likelihoods: the cost with one parameter held at each value, and all else fitted again."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import stdtrit

from odeml.analysis.refit import Refitter, chosen_unknowns
from odeml.analysis.study.running import Record, Study, failure_notes
from odeml.errors import NumericalError, OptionError
from odeml.inference.findings import Findings
from odeml.inference.restore import start_of, task_with_noise_held
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.result import Result

MOST_STEPS = 30
# A profile that has not risen this many times the value (or this factor, on a log scale) away is open.
FARTHEST = 1e3


def _one_side(shared: tuple[Task, Start, float, float], case: tuple[Any, ...]) -> Record:
    """Walk away from the optimum until the root of the rise in cost, in standard errors, passes `quantile`."""
    (task, start, *usual), (k, side, error, *own) = shared, case
    unit_cost, quantile = own or usual
    parameter, refitter = task.unknowns[k].parameter, Refitter(task, start, [k])
    to_value = np.exp if parameter.log else np.float64
    with np.errstate(divide="ignore"):
        centre, bound = (np.log if parameter.log else np.array)(
            [start.parameters[k], (parameter.lower, parameter.upper)[side > 0]]
        )
    size = 1.0 if parameter.log else abs(centre) or 1.0
    error = error / start.parameters[k] if parameter.log else error
    farthest = min(
        abs(bound - centre), np.log(FARTHEST) if parameter.log else FARTHEST * max(size, np.nan_to_num(error))
    )
    least, start = refitter.at(start.parameters[[k]], start)
    rises, starts = {0.0: 0.0}, {0.0: start}

    def excess(distance: float) -> float:
        if distance not in rises:
            nearest = starts[min(starts, key=lambda other: abs(other - distance))]
            cost, starts[distance] = refitter.at(np.array([to_value(centre + side * distance)]), nearest)
            rises[distance] = (cost - least) / unit_cost
        return float(np.sqrt(max(rises[distance], 0)) - quantile)

    inside, step, limit, why = 0.0, min(error * quantile / 3, size) if error > 0 else size / 20, None, "far"
    try:
        for _ in range(MOST_STEPS):
            if inside >= farthest:
                why = "bound" if farthest == abs(bound - centre) else "far"
                break
            distance = min(inside + step, farthest)
            if excess(distance) > 0:
                limit = to_value(
                    centre + side * brentq(excess, inside, distance, xtol=1e-7 * distance, maxiter=30, disp=False)
                )
                excess(min(distance + step, farthest))
                break
            step, inside = step * (2 if excess(distance) - excess(inside) < quantile / 6 else 1), distance
    except NumericalError:
        why = "failed"
    points = sorted((float(to_value(centre + side * distance)), rise) for distance, rise in rises.items())
    return {"limit": limit, "why": why, "reached": float(to_value(centre + side * inside)), "points": points}


def profile_fit(result: Result, names: tuple[str, ...] | None, level: float, study: Study) -> Findings:
    task, curvature = task_with_noise_held(result), result.details.get("curvature")
    which = chosen_unknowns(task, names)
    if not curvature or not (curvature["unit_cost"] or 0) > 0:
        raise OptionError(
            "the fit has no error bars, so there is no scale for a profile; fit to more data or to convergence"
        )
    quantile = float(stdtrit(max(curvature["freedom"] or np.inf, 1), (1 + level) / 2))
    quantities = list(result.parameter_values.values())
    # Where several noises are estimated, each parameter has a scale and degrees of freedom of its own.
    pairs = zip(curvature.get("unit_costs", ()), curvature.get("freedoms", ()))
    own = [(cost, float(stdtrit(max(freedom or np.inf, 1), (1 + level) / 2))) for cost, freedom in pairs]
    cases = [(k, side, quantities[k].stderr, *(own[k] if own else ())) for k in which for side in (-1, 1)]
    thresholds = {task.unknowns[k].name: (own[k][1] if own else quantile) ** 2 for k in which}
    records = study.run(_one_side, (task, start_of(result), curvature["unit_cost"], quantile), cases)
    rows, points, notes = {}, [], failure_notes(records)
    for k, sides in zip(which, zip(records[::2], records[1::2])):
        name, row = task.unknowns[k].name, {"value": quantities[k].value, "stderr": quantities[k].stderr}
        for end, word, sign, record in zip(("low", "high"), ("below", "above"), (-1, 1), sides):
            row[end] = np.nan if "error" in record else sign * np.inf if record["limit"] is None else record["limit"]
            points += [(name, *point) for point in record.get("points", ())]
            if np.isinf(row[end]):
                reason = {
                    "bound": "its bound",
                    "far": "the farthest value tried",
                    "failed": "beyond which the fit fails",
                }[record["why"]]
                notes.append(
                    f"the interval of {name} is open {word}: the data allows {record['reached']:.6g}, {reason}"
                )
        rows[name] = row
    curves = pd.DataFrame(points, columns=["parameter", "value", "rise"]).drop_duplicates(["parameter", "value"])
    if len(curves) and (best := curves.loc[curves["rise"].idxmin()])["rise"] < -0.5:
        notes.append(
            "the fit is not the best: "
            f"at {best['parameter']} = {best['value']:.6g} chi-squared is lower by {-best['rise']:.3g}"
        )
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="parameter"))
    return Findings(
        "profile", table, {"curves": curves.set_index("parameter")}, notes, {"thresholds": thresholds, "level": level}
    )
