"""The problems of the speed benchmarks: the model text for odeml, and the same equations by hand for the peers."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import model_text, reference_file

# rhs(y, p, ops): y and p are lists, and `ops` is the library whose exp to use.
Equations = Callable[[list[Any], list[Any], Any], list[Any]]

PINENE = """
param p[1..5] = 1e-4 in [0, inf]
state y1, y2, y3, y4, y5
y1' = -(p[1] + p[2]) * y1
y2' = p[1] * y1
y3' = p[2] * y1 - (p[3] + p[4]) * y3 + p[5] * y5
y4' = p[3] * y3
y5' = p[4] * y3 - p[5] * y5
y1(0) = 100
""" + "".join(f"y{k}(0) = 0\n" * (k > 1) + f"observe y{k}\n" for k in range(1, 6))
# The first gap is for ka and Cl, and the second for ke, to be `per experiment`.
THEOPHYLLINE = """
param ka = 1.5 in [0.2, 20] log {0}
param ke = 0.08 in [0.01, 0.2] log {1}
param Cl = 0.04 in [0.001, 1] log {0}
input dose
state A, C
A' = -ka * A
C' = ka * ke * A / Cl - ke * C
A(0) = dose
C(0) = 0
observe conc = C
"""
# The least sums of squares that are known; for theophylline, with all parameters per subject.
PINENE_RSS = 19.872167
THEOPHYLLINE_RSS = 47.065825


def colpitts(y: list[Any], p: list[Any], ops: Any) -> list[Any]:
    return [p[0] * y[1], -p[1] * (y[0] + y[2]) - p[2] * y[1], p[3] * (y[1] + 1 - ops.exp(-y[0]))]


def hindmarsh_rose(y: list[Any], p: list[Any], _: Any) -> list[Any]:
    return [
        -(y[0] ** 3) + p[0] * y[0] ** 2 + y[1] - y[2],
        1 - p[1] * y[0] ** 2 - y[1],
        p[2] * (y[0] + 0.25 * (p[3] - y[2])),
    ]


def lorenz96(y: list[Any], p: list[Any], _: Any) -> list[Any]:
    return [y[i - 1] * (y[(i + 1) % len(y)] - y[i - 2]) - y[i] + p[0] for i in range(len(y))]


def lorenz63(y: list[Any], p: list[Any], _: Any) -> list[Any]:
    return [p[0] * (y[1] - y[0]), y[0] * (p[1] - y[2]) - y[1], y[0] * y[1] - p[2] * y[2]]


def pinene(y: list[Any], p: list[Any], _: Any) -> list[Any]:
    back = p[4] * y[4]
    return [
        -(p[0] + p[1]) * y[0],
        p[0] * y[0],
        p[1] * y[0] - (p[2] + p[3]) * y[2] + back,
        p[2] * y[2],
        p[3] * y[2] - back,
    ]


def theophylline(y: list[Any], logs: list[Any], ops: Any) -> list[Any]:
    ka, ke, clearance = map(ops.exp, logs)
    return [-ka * y[0], ka * ke * y[0] / clearance - ke * y[1]]


@dataclass
class PenaltyCase:
    """`states` (on the grid) and `parameters` are the start that all contenders get."""

    text: str
    data: pd.DataFrame
    best: dict[str, Any]
    rhs: Equations
    observe: Callable[[list[Any], list[Any]], list[Any]]
    states: pd.DataFrame
    parameters: dict[str, float]

    @property
    def options(self) -> dict[str, Any]:
        settings = {key: self.best[key] for key in ("dt", "alpha", "model_weight", "smooth_weight", "hermite")}
        return settings | {"start": self.states, "set": self.parameters}


def penalty_case(name: str) -> PenaltyCase:
    """Hindmarsh-Rose and the large Lorenz-96 start from the data with halved parameters, the others from the truth."""
    best = json.loads(reference_file("twin/reference.json").read_text())[name]
    data, states = (pd.read_csv(reference_file(f"twin/{name}{kind}.csv")) for kind in ("", ".truth"))
    parameters, names = dict(best["truth"]), list(states)[1:]
    if name.startswith("lorenz96"):
        text = model_text("lorenz96").replace("D = 80", f"D = {len(names)}")
        text = text.replace("1..D step 2", "1..2\nobserve x[4]") if len(names) == 9 else text
        measured, rhs = [names.index(column) for column in list(data)[1:]], lorenz96

        def observe(y: list[Any], _: list[Any]) -> list[Any]:
            return [y[k] for k in measured]
    else:
        text, measured, rhs = model_text(name), [0], globals()[name]

        def observe(y: list[Any], p: list[Any]) -> list[Any]:
            return [y[0] + p[4] + (y[2] if name == "colpitts" else 0)]

    if name in ("hindmarsh_rose", "lorenz96_80"):
        parameters, states[names] = {key: value / 2 for key, value in parameters.items()}, 0.0
        for k, column in zip(measured, list(data)[1:]):
            states[names[k]] = np.interp(states["t"], data["t"], data[column]) - parameters.get("q", 0)
    return PenaltyCase(text, data, best, rhs, observe, states, parameters)


@dataclass
class Run:
    """One experiment for a peer: its samples, the states that they measure, its known start, and its parameters."""

    times: np.ndarray
    values: np.ndarray
    measured: list[int]
    initial: list[float] | None
    slots: list[int]


@dataclass
class ConstrainedCase:
    """`guess(run, times)` gives the states to start from; `scale` is the size of the parameters."""

    text: str
    data: pd.DataFrame
    options: dict[str, Any]
    rss: float
    rhs: Equations
    runs: list[Run]
    parameters: list[float]
    guess: Callable[[Run, np.ndarray], np.ndarray]
    scale: float = 1.0


def _from_data(run: Run, times: np.ndarray) -> np.ndarray:
    states = np.tile(np.array(run.initial or [0.0] * 3)[:, None], len(times))
    states[run.measured] = [np.interp(times, run.times, column) for column in run.values.T]
    return states


def constrained_case(name: str) -> ConstrainedCase:
    if name == "lorenz63":
        data, start = pd.read_csv(reference_file("twin/lorenz63.csv")), {"sigma": 5, "rho": 23, "beta": 1.335}
        runs, text = (
            [Run(data["t"].to_numpy(), data[["x"]].to_numpy(), [0], None, [0, 1, 2])],
            model_text(name) + "guess y = x\nguess z = x",
        )
        return ConstrainedCase(
            text,
            data,
            {"set": start},
            2698.717086540573,
            lorenz63,
            runs,
            list(start.values()),
            lambda run, t: _from_data(run, t)[[0, 0, 0]],
        )
    if name == "pinene":
        data = pd.read_csv(reference_file("measured/cops_pinene.csv"))
        runs = [
            Run(data["time"].to_numpy(), data.to_numpy()[:, 1:], list(range(5)), [100.0, 0, 0, 0, 0], list(range(5)))
        ]
        return ConstrainedCase(PINENE, data, {}, PINENE_RSS, pinene, runs, [1e-4] * 5, _from_data, 1e-4)
    data = pd.read_csv(reference_file("measured/theophylline.csv"))
    runs = [
        Run(
            rows["time"].to_numpy(),
            rows[["conc"]].to_numpy(),
            [1],
            [rows["dose"].iloc[0], 0.0],
            [3 * k, 3 * k + 1, 3 * k + 2],
        )
        for k, (_, rows) in enumerate(data.groupby("subject"))
    ]
    text = THEOPHYLLINE.format("per experiment", "per experiment")
    logs = np.log([1.5, 0.08, 0.04] * 12).tolist()
    return ConstrainedCase(text, data, {"group": "subject"}, THEOPHYLLINE_RSS, theophylline, runs, logs, _from_data)
