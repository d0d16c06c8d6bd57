"""How often a fit from bounds alone finds the truth, on seeds that were not used in development.

python -m benchmarks.success [lorenz96] [systems] [box] [scipy] [weights] [coverage]
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import odeml
from benchmarks.common import header, model, model_text, row
from odeml.analysis.study.running import Record, Study
from odeml.dynamics.system import system_of

FIRST_SEED = 4000
LORENZ96_SETS = ["1", "12", "13", "14", "15", "123", "124", "125", "126", "134", "135", "136", "137", "145", "147"]
DEVELOPED_ON = ["colpitts", "hindmarsh_rose", "rossler9", "lorenz63", "rossler", "mackey_glass"]
HELD_OUT = ["hodgkin_huxley", "duffing", "chua", "food_chain"]


def twin(name: str, seed: int, settings: bool) -> tuple[odeml.Model, pd.DataFrame, pd.DataFrame]:
    text = model_text(name, settings)
    # The paper's box for Lorenz-96 is for drawing starts; as bounds, it would cut the attractor.
    loaded, rng, options = (
        odeml.parse(text if settings else text.replace("[-9, 14]", "[-15, 20]")),
        np.random.default_rng(seed),
        {},
    )
    if name == "duffing":
        options["times"] = np.sort(rng.uniform(0, 150, 750))
    if name == "hodgkin_huxley":
        options["input"] = {"t": np.arange(0, 100, 10), "I": rng.uniform(0, 20, 10)}
    try:
        return loaded, *odeml.simulate(loaded, seed=seed, truth=True, **options)
    except odeml.NumericalError:  # some of Rössler-9's random first states escape its attractor
        return twin(name, seed + 10_000, settings)


def one_fit(way: str, case: tuple[str, str, int]) -> Record:
    name, observed, seed = case
    loaded, data, truth = twin(name, seed, settings=way != "auto")
    options: dict[str, Any] = {"observe": [f"x[{i}]" for i in observed] or None, "seed": seed, "jobs": 1}
    if way == "box":
        options |= {"start": "box", "solver": "lm", "max_iterations": 100}
    began = time.perf_counter()
    result = odeml.fit(loaded, data, **options)
    table, true = result.parameters, pd.Series(loaded.simulation["set"]).reindex(result.parameters.index)
    errors = table["value"] - true
    if observed:
        success = (
            np.mean(
                [
                    (np.interp(truth["t"], result.states.index, result.states[c]) - truth[c]) ** 2
                    for c in loaded.state_names
                ]
            )
            < 1e-2
        )
    else:
        success = (errors.abs() <= np.fmax(3 * table["stderr"], 0.03 * true.abs())).all()
    return {
        "success": bool(success),
        "warnings": [warning.code for warning in result.warnings],
        "relative errors": (errors / true).to_dict(),
        "covered": true.between(table["ci_low"], table["ci_high"]).to_dict(),
        "seconds": time.perf_counter() - began,
    }


def by_scipy(n_starts: int, case: tuple[str, str, int]) -> Record:
    """The usual alternative: least squares over the parameters and the initial state, from random starts."""
    loaded, data, _ = twin(case[0], case[2], settings=False)
    system, rng, n, times = system_of(loaded), np.random.default_rng(case[2]), len(loaded.states), data["t"].to_numpy()
    lower, upper = np.array([[item.lower, item.upper] for item in (*loaded.states, *loaded.parameters)]).T

    def residuals(z: np.ndarray) -> np.ndarray:
        path = solve_ivp(
            lambda t, x: system.rhs_at(x, z[n:], [], t).ravel(), times[[0, -1]], z[:n], "LSODA", times, rtol=1e-6
        )
        if not path.success:
            return np.full(len(times), 1e3)
        return np.nan_to_num(
            system.signal_at(path.y, z[n:], [], times)[0] - data[loaded.columns[0]].to_numpy(), nan=1e3
        ).clip(-1e3, 1e3)

    began = time.perf_counter()
    fits = [
        least_squares(
            residuals,
            rng.uniform(lower, upper),
            bounds=(lower, upper),
            x_scale=upper - lower,
            diff_step=1e-4,
            max_nfev=15,
        )
        for _ in range(n_starts)
    ]
    true = np.array([loaded.simulation["set"][name] for name in loaded.parameter_names])
    # Its own error bars mean nothing in a local minimum, so it gets a generous 10% instead.
    success = (np.abs(min(fits, key=lambda fit: fit.cost).x[n:] / true - 1) < 0.1).all()
    return {"success": bool(success), "warnings": [], "seconds": time.perf_counter() - began}


def report(label: str, records: list[Record]) -> None:
    good, bad = ([r for r in records if r.get("success", False) == wanted] for wanted in (True, False))
    warned = sum(bool(r.get("warnings") or "error" in r) for r in bad)
    seconds = float(np.median([r.get("seconds", np.inf) for r in records]))
    row(
        label,
        f"{len(good)} of {len(records)}",
        f"{warned} of {len(bad)}",
        sum("poor_fit" in r["warnings"] for r in good),
        seconds,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["lorenz96", "systems", "box", "scipy", "weights", "coverage"])
    parser.add_argument("--systems", nargs="*", default=DEVELOPED_ON + HELD_OUT)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--log", type=Path, help="resume from this file, and add to it")
    arguments = parser.parse_args()
    study, parts = Study(arguments.jobs, None, arguments.log), arguments.parts

    def run(way: str, name: str, n_seeds: int, sets: tuple[str, ...] = ("",)) -> list[Record]:
        return study.run(one_fit, way, [(name, s, FIRST_SEED + k) for s in sets for k in range(n_seeds)])

    header("Success", ["case", "successes", "failures with a warning", "successes with poor_fit", "median seconds"])
    for way, part, n_seeds in ("auto", "lorenz96", {3: 2, 2: 5, 1: 12}), ("box", "box", {3: 2, 2: 6, 1: 6}):
        for size in (3, 2, 1) * (part in parts):
            sets = tuple(s for s in LORENZ96_SETS if len(s) == size)
            report(f"Lorenz-96, {size} measured, {way}", run(way, "lorenz96_9", n_seeds[size], sets))
    for name in arguments.systems * ("systems" in parts):
        report(f"{name}, auto", run("auto", name, arguments.seeds))
    for name in ["colpitts", "hindmarsh_rose", "rossler9"] * ("box" in parts):
        report(f"{name}, box", run("box", name, 4))
    if "scipy" in parts:
        report(
            "lorenz63, SciPy with 20 starts",
            study.run(by_scipy, 20, [("lorenz63", "", FIRST_SEED + k) for k in range(2)]),
        )
    if "weights" in parts:
        header("Hindmarsh-Rose: mean relative errors, %", ["weights", "p2, signed", "p2", "all parameters"])
        for way in "auto", "paper":
            errors = 100 * pd.DataFrame([r["relative errors"] for r in run(way, "hindmarsh_rose", arguments.seeds)])
            row(way, errors["p2"].mean(), errors["p2"].abs().mean(), errors.abs().mean().mean())
    if "coverage" in parts:
        covered = pd.DataFrame([r["covered"] for r in run("auto", "lorenz63", 100)])
        header("Lorenz-63: 95% intervals that cover the truth, of 100", model("lorenz63").parameter_names)
        row(*covered.sum())


if __name__ == "__main__":
    main()
