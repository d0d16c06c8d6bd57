"""odeml against its peers, from model text to result, and against the cost of its own linear algebra.

python -m benchmarks.speed [penalty] [large] [constrained] [ukf] [overhead] [delay] [startup] [parallel]
"""

import argparse
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.util import find_spec
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import lapack

import odeml
from benchmarks import peers
from benchmarks.cases import ConstrainedCase, PenaltyCase, constrained_case, penalty_case
from benchmarks.common import ROOT, forget_kernels, header, in_turn, model, model_text, reference_file, row
from odeml.solvers import banded, covariance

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


def penalty(names: tuple[str, ...] = ("lorenz96_9", "colpitts", "hindmarsh_rose"), repeats: int = 3) -> None:
    solvers, large = ("lm", "auto", "ipopt"), names == ("lorenz96_80",)
    header(
        "The penalty cost", ["case", "CasADi, tuned", "CasADi, as usual", "SciPy", *(f"`{name}`" for name in solvers)]
    )
    for name in names:
        case = penalty_case(name)
        # Of MX and SX, each with the exact Hessian and with J'J, MX with J'J is the fastest on every small case.
        contenders: dict[str, Callable[[], float]] = {"tuned": partial(peers.casadi_penalty, case, "MX", exact=False)}
        found = in_turn(contenders | {solver: partial(fit_penalty, case, solver) for solver in solvers}, repeats)
        slow = {
            "usual": partial(peers.casadi_penalty, case, "MX", exact=True),
            "SciPy": partial(peers.scipy_penalty, case, 10),
        }
        found |= in_turn({} if large else slow, 1)
        cells = {
            key: shown(*pair, case.best["cost"], 1e-6) + f", {found['tuned'][0] / pair[0]:.1f}x" * (key in solvers)
            for key, pair in found.items()
        }
        row(name, *(cells.get(key, "not run") for key in ("tuned", "usual", "SciPy", *solvers)))


def large() -> None:
    penalty(("lorenz96_80",), 1)


def constrained() -> None:
    header("Hard constraints", ["case", "CasADi collocation", "GEKKO", "odeml"])
    for name, mesh in COLLOCATION.items():
        case = constrained_case(name)
        found = in_turn(
            {"casadi": partial(peers.casadi_collocation, case, *mesh), "odeml": partial(fit_constrained, case)}, 5
        )
        found |= in_turn(
            {"gekko": partial(peers.gekko_collocation, case)} if find_spec("gekko") and len(case.runs) == 1 else {}, 1
        )
        row(
            name,
            *(
                shown(*found[key], case.rss, 1e-5) if key in found else "not run"
                for key in ("casadi", "gekko", "odeml")
            ),
        )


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


@contextmanager
def timing_lapack() -> Iterator[list[float]]:
    spent = [0.0]

    def timed(name: str) -> Any:
        def call(*arguments: Any, **options: Any) -> Any:
            began = time.perf_counter()
            result = getattr(lapack, name)(*arguments, **options)
            spent[0] += time.perf_counter() - began
            return result

        return call

    banded.lapack = SimpleNamespace(**{name: timed(name) for name in ("dpbtrf", "dtbtrs", "dpotrf", "dpotrs", "dposv")})
    try:
        yield spent
    finally:
        banded.lapack = lapack


def overhead() -> None:
    """Run it in a process of its own, since the peak memory is the process's."""
    header(
        "`--solver lm` against LAPACK",
        ["case", "iterations over their LAPACK time", "whole fit over its LAPACK time", "peak GB"],
    )
    for name, changes in ("lorenz96_9", {}), ("lorenz96_9", {"start": "data"}), ("lorenz96_80", {}):
        case, in_stages, make = penalty_case(name), [0.0], covariance.BandedInverse.__init__
        with timing_lapack() as spent:

            def noting(
                self: Any,
                *arguments: Any,
                spent: list[float] = spent,
                in_stages: list[float] = in_stages,
                make: Any = make,
            ) -> None:
                in_stages[0] = spent[0]
                make(self, *arguments)

            covariance.BandedInverse.__init__, began = noting, time.perf_counter()
            result = odeml.fit(odeml.parse(case.text), case.data, solver="lm", **case.options | changes)
            seconds, covariance.BandedInverse.__init__ = time.perf_counter() - began, make
        name += f", {sum(stage['iterations'] for stage in result.stages)} iterations"
        iterating = sum(stage["seconds"] for stage in result.stages)
        row(
            name, iterating / in_stages[0], seconds / spent[0], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        )
    forget_kernels()
    began = time.perf_counter()
    problem = odeml.formulate(odeml.parse(case.text), case.data, **case.options)
    program = odeml.compiler.program.Program(problem.pyomo)
    program.linearize(program.variables.read())
    ready = time.perf_counter()
    for term in problem.pyomo.cost.values():
        term.expr  # noqa: B018  (reading expands it)
    header("Lorenz-96 with 80 states", ["model text to first iteration", "expanding the Pyomo model", "ratio"])
    row(ready - began, (expanding := time.perf_counter() - ready), (ready - began) / expanding)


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
    options = {"observe": "x[1],x[2],x[4]", "trajectories": 4, "guesses": 6, "solver": "lm", "max_iterations": 100}
    found = in_turn({str(jobs): partial(odeml.basin, model("lorenz96_9"), jobs=jobs, **options) for jobs in (1, 2)}, 1)
    header("24 Lorenz-96 fits from the box", ["one process", "two", "ratio", "core-hours for 135,000 fits"])
    row(found["1"][0], found["2"][0], found["1"][0] / found["2"][0], found["1"][0] / 24 * 135_000 / 3600)


def main() -> None:
    parts = {f.__name__: f for f in (overhead, penalty, constrained, ukf, delay, startup, parallel, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    arguments = parser.parse_args()
    # Both sides load their libraries before anything is timed.
    fit_constrained(warming := constrained_case("pinene"))
    peers.casadi_collocation(warming, 2, np.inf)
    for name in arguments.parts:
        parts[name]()


if __name__ == "__main__":
    main()
