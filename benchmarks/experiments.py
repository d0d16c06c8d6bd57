"""The default method on short experiments: published problems from bounds alone, and false alarms on right models.

python -m benchmarks.experiments published [NAME...]
python -m benchmarks.experiments nominal [NAME...]
python -m benchmarks.experiments short
"""

import statistics
import sys
import time
from collections import Counter
from typing import Any

import numpy as np

import odeml
from benchmarks.common import header, row
from benchmarks.petab import problem_file, small_problems

# The log likelihood of each paper's fit, the time limit, and the number of seeds. Perelson's is its known optimum.
PUBLISHED = {
    "Boehm": (-138.2220, None, 3),
    "Bruno": (46.6882, None, 3),
    "Perelson": (-222.28, None, 3),
    "Crauste": (-190.965, None, 3),
    "Blasi": (642.8266, None, 3),
    "Sneyd": (319.7918, 120, 3),
    "Elowitz": (63.2028, 120, 3),
    "Borghans": (83.3237, 120, 3),
    "Brannmark": (-141.8892, 120, 3),
    "Fujita": (53.0838, 120, 1),
    "Zheng": (278.3336, 120, 1),
    "Raia": (-346.0898, 120, 1),
}
NEAR, NOMINAL_LIMIT, N_SERIES = 0.1, 10, 200
ALARMS = {"poor_fit", "outlier", "not_a_solution"}

# Each model, with its true values, its last time and its noise.
SHORT = [
    ("param k in [0, 10]; state x; x' = -k * x; observe x", {"k": 0.5, "x": 10}, 8, 0.3),
    (
        "param r in [0, 5]; param K in [1, 1e4]; state x; x' = r * x * (1 - x / K); observe x",
        {"r": 0.8, "K": 90, "x": 3},
        10,
        2,
    ),
    (
        "param ka, ke log in [0.01, 10]; param D in [1, 1e3]; state g, c; g' = -ka * g; c' = ka * g - ke * c; "
        "g(0) = D; c(0) = 0; observe c",
        {"ka": 1.2, "ke": 0.2, "D": 20},
        12,
        0.4,
    ),
    ("param V, K in [0, 100]; state s; s' = -V * s / (K + s); observe s", {"V": 2, "K": 3, "s": 10}, 9, 0.15),
    (
        "param b, g in [0, 5]; state S, I; S' = -b * S * I; I' = b * S * I - g * I; "
        "S(0) = 0.99; I(0) = 0.01; observe I",
        {"b": 1.5, "g": 0.4},
        14,
        0.012,
    ),
]


def timed_fit(*sources: Any, **options: Any) -> tuple[odeml.Result, float]:
    began = time.perf_counter()
    return odeml.fit(*sources, jobs=1, **options), time.perf_counter() - began


def published(names: list[str]) -> None:
    header("From bounds alone", ["problem", "reached", "above the published", "seconds", "warnings of the misses"])
    for name in names or PUBLISHED:
        height, limit, n_seeds = PUBLISHED[name]
        fits = [timed_fit(problem_file(name), ignore_starts=True, time_limit=limit, seed=s) for s in range(n_seeds)]
        gaps = [result.log_likelihood - height for result, _ in fits]
        misses = [" ".join({w.code for w in r.warnings}) or "none" for (r, _), gap in zip(fits, gaps) if gap < -NEAR]
        figures = ", ".join(f"{gap:.2f}" for gap in gaps), ", ".join(f"{seconds:.0f}" for _, seconds in fits)
        row(name, f"{n_seeds - len(misses)} of {n_seeds}", *figures, "; ".join(misses))


def nominal(names: list[str]) -> None:
    header(f"From nominal values, in {NOMINAL_LIMIT} s", ["problem", "gain in log posterior", "seconds"])
    for name in names or small_problems():
        start, (end, seconds) = odeml.score(problem_file(name)), timed_fit(problem_file(name), time_limit=NOMINAL_LIMIT)
        row(name, end.log_likelihood + end.log_prior - start.log_likelihood - start.log_prior, seconds)


def short(_: list[str]) -> None:
    alarms, seconds, n_alarmed = Counter[str](), [], 0
    for seed in range(N_SERIES):
        (text, truth, until, noise), rng = SHORT[seed % len(SHORT)], np.random.default_rng(seed)
        times = np.repeat(np.linspace(0, until, rng.integers(7, 21)), rng.choice([1, 1, 2, 3]))
        data = odeml.simulate(
            model := odeml.parse(text.replace("; ", "\n")), times=times, set=truth, noise=noise, seed=seed
        )
        result, taken = timed_fit(model, data)
        alarms.update(codes := {warning.code for warning in result.warnings})
        seconds.append(taken)
        n_alarmed += bool(codes & ALARMS)
    header("Short series of right models", ["series", "false alarms", "median seconds", "all warnings"])
    row(N_SERIES, n_alarmed, statistics.median(seconds), dict(alarms))


if __name__ == "__main__":
    {"published": published, "nominal": nominal, "short": short}[sys.argv[1]](sys.argv[2:])
