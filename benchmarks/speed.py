"""odeml against its peers, from model text to result, and its factorisation against LAPACK's.

python -m benchmarks.speed [penalty] [large] [constrained] [ukf] [band] [delay] [startup] [parallel]
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack

import odeml
from benchmarks import peers
from benchmarks.cases import ConstrainedCase, PenaltyCase, constrained_case, penalty_case
from benchmarks.common import ROOT, header, in_turn, model, model_text, reference_file, row
from odeml.solvers.band_factors import BandFactor
from odeml.solvers.threads import one_blas_thread

SMALL = "lorenz96_9", "colpitts", "hindmarsh_rose"
# The cheapest of degrees 2 to 7, each with its longest element, that reaches the optimum's RSS to 1e-5.
COLLOCATION = {"pinene": (4, np.inf), "theophylline": (5, np.inf), "lorenz63": (3, np.inf)}


def fit_penalty(case: PenaltyCase, solver: str) -> float:
    return odeml.fit(odeml.parse(case.text), case.data, solver=solver, **case.options).cost


def fit_constrained(case: ConstrainedCase) -> float:
    return odeml.fit(odeml.parse(case.text), case.data, method="constrained", start="data", **case.options).rss


def shown(seconds: float, reached: float, optimum: float, tolerance: float) -> str:
    return f"{seconds:.3g} s" + f" (missed: {reached / optimum:.6g} times the optimum)" * (
        not abs(reached / optimum - 1) < tolerance
    )


def penalty(names: tuple[str, ...] = SMALL, repeats: int = 5) -> None:
    solvers = ("lm", "auto", "ipopt")[: 3 if names == SMALL else 2]
    header("The penalty cost", ["case", "CasADi, tuned", *(f"`{name}`" for name in solvers)])
    for name in names:
        case = penalty_case(name)
        contenders: dict[str, Callable[[], float]] = {"tuned": partial(peers.casadi_penalty, case)}
        found = in_turn(contenders | {solver: partial(fit_penalty, case, solver) for solver in solvers}, repeats)
        cells = {
            key: shown(*pair, case.best["cost"], 1e-6) + f", {found['tuned'][0] / pair[0]:.1f}x" * (key in solvers)
            for key, pair in found.items()
        }
        row(name, *(cells[key] for key in ("tuned", *solvers)))


def large() -> None:
    penalty(("lorenz96_80",), 1)


def constrained() -> None:
    header("Hard constraints", ["case", "CasADi collocation", "odeml", "ratio"])
    for name, mesh in COLLOCATION.items():
        case = constrained_case(name)
        found = in_turn(
            {"casadi": partial(peers.casadi_collocation, case, *mesh), "odeml": partial(fit_constrained, case)}, 9
        )
        row(name, *(shown(*pair, case.rss, 1e-5) for pair in found.values()), found["casadi"][0] / found["odeml"][0])


def ukf() -> None:
    data, text, half = (
        pd.read_csv(reference_file("twin/lorenz63.csv")),
        model_text("lorenz63"),
        {"sigma": 5, "rho": 23, "beta": 1.335},
    )

    def ours() -> odeml.Result:
        return odeml.fit(odeml.parse(text), data, method="ukf", sweeps=1, start="data", set=half, process_noise=3)

    arguments = [data["x"][0], 0, 65, *half.values()], [20, 28, 26, *half.values()], 2.5, [3, 3, 3, 0, 0, 0]
    found = in_turn(
        {"odeml": ours, "filterpy": lambda: peers.filterpy_ukf(data["t"].to_numpy(), data["x"].to_numpy(), *arguments)},
        7,
    )
    header(
        "One sweep of the UKF with its smoother, Lorenz-63", ["FilterPy", "odeml", "ratio", "their estimates", "ours"]
    )
    row(
        found["filterpy"][0],
        found["odeml"][0],
        found["filterpy"][0] / found["odeml"][0],
        found["filterpy"][1].round(1),
        found["odeml"][1].parameters["value"].to_numpy().round(1),
    )


def band() -> None:
    header("A band of 16,000 unknowns", ["bandwidth", "`dpbtrf`, ms", "gain on one thread", "on two"])
    for width in 14, 72, 200, 640:
        n, offsets = 16_000, np.unique(np.linspace(0, width, 20).astype(int))
        diagonals = np.random.default_rng(0).random((len(offsets), n)) / 20 + 4.0 * (offsets == 0)[:, None]
        matrix: Any = SimpleNamespace(offsets=offsets, diagonals=diagonals, n_band=n)
        packed, room = np.zeros((width + 1, n), order="F"), np.zeros((width + 1, n), order="F")
        packed[offsets] = diagonals

        def by_lapack(packed: np.ndarray = packed, room: np.ndarray = room) -> None:
            room[:] = packed
            lapack.dpbtrf(room, lower=1, overwrite_ab=1)

        ours = {
            str(jobs): partial(BandFactor(matrix, jobs).factor, matrix, np.zeros(n), np.zeros(n, bool))
            for jobs in (1, 2)
        }
        with one_blas_thread():
            found = in_turn({"lapack": by_lapack, **ours}, 7)
        row(width, 1e3 * found["lapack"][0], *(found["lapack"][0] / found[jobs][0] for jobs in ours))


def delay() -> None:
    fit = partial(odeml.fit, model("mackey_glass"), reference_file("twin/mackey_glass.csv"), start="data", jobs=1)
    found = in_turn({"search": fit, "known": partial(fit, fix={"tau": 2.38})}, 3)
    header("Mackey-Glass", ["search for the delay", "fit at a known delay", "ratio"])
    row(found["search"][0], found["known"][0], found["search"][0] / found["known"][0])
    header("The automatic fit against one from the truth", ["case", "automatic", "from the truth", "ratio"])
    for name in "lorenz63", "rossler", "colpitts", "hindmarsh_rose":
        loaded = model(name, settings=False)
        data, truth = odeml.simulate(loaded, truth=True)
        values = {key: loaded.simulation["set"][key] for key in loaded.parameter_names}
        found = in_turn(
            {
                "auto": partial(odeml.fit, loaded, data),
                "good": partial(odeml.fit, loaded, data, start=truth, set=values),
            },
            3,
        )
        row(name, found["auto"][0], found["good"][0], found["auto"][0] / found["good"][0])


def startup() -> None:
    commands = {
        "import pandas": ["-c", "import pandas"],
        "odeml --help": ["-m", "odeml", "--help"],
        "odeml check": ["-m", "odeml", "check", str(ROOT / "models/colpitts.odeml")],
    }
    found = in_turn(
        {
            name: partial(subprocess.run, [sys.executable, *words], capture_output=True, check=True)
            for name, words in commands.items()
        },
        7,
    )
    header("Starting, in seconds", list(found))
    row(*(seconds for seconds, _ in found.values()))


def parallel() -> None:
    options = {"observe": "x[1],x[2],x[4]", "trajectories": 10, "guesses": 10, "solver": "lm", "max_iterations": 100}
    found = in_turn({str(jobs): partial(odeml.basin, model("lorenz96_9"), jobs=jobs, **options) for jobs in (1, 2)}, 1)
    header("100 Lorenz-96 fits from the box", ["one process", "two", "ratio", "core-hours for 135,000 fits"])
    row(found["1"][0], found["2"][0], found["1"][0] / found["2"][0], found["1"][0] / 100 * 135_000 / 3600)


def main() -> None:
    parts = {f.__name__: f for f in (band, penalty, constrained, ukf, delay, startup, parallel, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    arguments = parser.parse_args()
    # CasADi's IPOPT loads a BLAS of its own, whose threads can double the peer's time.
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    # Both sides load their libraries before anything is timed.
    fit_constrained(warming := constrained_case("pinene"))
    peers.casadi_collocation(warming, 2, np.inf)
    for name in arguments.parts:
        parts[name]()


if __name__ == "__main__":
    main()
