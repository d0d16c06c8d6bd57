"""How often 95% intervals hold the truth, for each kind of noise and for the filters; and 95% bands a new value.

python -m benchmarks.coverage [noise] [filters] [bands]
"""

import sys

import numpy as np

import odeml
from benchmarks.common import header, model, row
from odeml.analysis.study.running import Record, Study

RISE = "param k in [0.01, 3]\nparam top in [1, 1000]\nstate x\nx' = k * (top - x)\nx(0) = 2\n"
DECAY = "param k in [0.01, 3]\nparam top in [1, 1000]\nstate x\nx' = -k * x\nx(0) = top\n"
# Each is sampled 40 times from 0.25 to 10. The last number is the share of the values that are censored.
NOISES = {
    "Poisson": (RISE + "observe y = x ~ poisson", {"k": 0.4, "top": 30}, 0),
    "negative binomial": (RISE + "param size\nobserve y = x ~ negbin(size)", {"k": 0.6, "top": 60, "size": 10}, 0),
    "additive and proportional": (
        DECAY + "param base, share in [0, 5]\nobserve y = x ~ normal(sqrt(base^2 + (share * x)^2))",
        {"k": 0.5, "top": 100, "base": 0.5, "share": 0.1},
        0,
    ),
    "a third censored": (DECAY + "param s\nobserve y = x ~ lognormal(s)", {"k": 0.4, "top": 100, "s": 0.3}, 1 / 3),
}
PREDICTED = {
    "normal": (RISE + "param s\nobserve y = x ~ normal(s)", {"k": 0.2, "top": 30, "s": 1}),
    "lognormal": NOISES["a third censored"][:2],
    **{name: NOISES[name][:2] for name in ("additive and proportional", "negative binomial")},
}


def _covered(result: odeml.Result, truth: dict[str, float]) -> Record:
    table = result.parameters
    hits = {name: bool(table["ci_low"][name] <= value <= table["ci_high"][name]) for name, value in truth.items()}
    return {"hits": hits, "warned": bool(result.warnings)}


def noise_repeat(method: str, case: tuple[str, int]) -> Record:
    (text, truth, censored), times = NOISES[case[0]], np.arange(1, 41) / 4
    data = odeml.simulate(odeml.parse(text), times=times, set=truth, seed=case[1])
    if censored:
        limit = truth["top"] * np.exp(-truth["k"] * np.quantile(times, 1 - censored))
        data["y"] = [value if value >= limit else f"<{limit}" for value in data["y"]]
    return _covered(odeml.fit(odeml.parse(text), data, method=method), truth)


def band_repeat(method: str, case: tuple[str, int]) -> Record:
    """Fit the first 30 samples, and see how many of ten later ones, and of the true values there, the bands hold."""
    (text, truth), times = PREDICTED[case[0]], np.arange(1, 41) / 4
    loaded = odeml.parse(text)
    data, states = odeml.simulate(loaded, times=times, set=truth, seed=case[1], truth=True)
    table = (result := odeml.fit(loaded, data[:30], method=method)).predict(data=data[30:], bands=True).iloc[1:]
    pairs = {"new measurements": ("y new", data["y"]), "states": ("x", states["x"])}
    inside = {
        name: np.mean(
            (table[f"{title} low"].to_numpy() <= values[-10:]) & (values[-10:] <= table[f"{title} high"].to_numpy())
        )
        for name, (title, values) in pairs.items()
    }
    return {"hits": inside, "warned": bool(result.warnings)}


def filter_repeat(method: str, seed: int) -> Record:
    lorenz = model("lorenz63")
    result = odeml.fit(lorenz, odeml.simulate(lorenz, seed=seed), method=method)
    return _covered(result, dict(lorenz.simulation["set"]))


def rates(records: list[Record]) -> dict[str, float]:
    """A fit that failed covers nothing."""
    names = next(record["hits"] for record in records if "hits" in record)
    return {name: float(np.mean([record.get("hits", {}).get(name, False) for record in records])) for name in names}


def _show(name: str, records: list[Record]) -> None:
    found = ", ".join(f"{parameter} {100 * rate:.1f}" for parameter, rate in rates(records).items())
    row(name, found, sum(record.get("warned", False) for record in records), sum("error" in r for r in records))


def noise(n_repeats: int = 200) -> None:
    header(f"Coverage in {n_repeats} repeats", ["noise", "percent", "with a warning", "failed"])
    for name in NOISES:
        _show(name, Study().run(noise_repeat, "penalty", [(name, seed) for seed in range(n_repeats)]))


def filters(n_repeats: int = 100) -> None:
    header(f"Lorenz-63, {n_repeats} repeats", ["method", "percent", "with a warning", "failed"])
    for method in "ukf", "ekf", "enkf":
        _show(method, Study().run(filter_repeat, method, list(range(n_repeats))))


def bands(n_repeats: int = 200) -> None:
    header(f"Prediction bands, {n_repeats} repeats", ["noise", "percent", "with a warning", "failed"])
    for name in PREDICTED:
        _show(name, Study().run(band_repeat, "penalty", [(name, seed) for seed in range(n_repeats)]))


if __name__ == "__main__":
    for part in sys.argv[1:] or ("noise", "filters", "bands"):
        {"noise": noise, "filters": filters, "bands": bands}[part]()
