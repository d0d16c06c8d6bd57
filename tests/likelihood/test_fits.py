"""Fits by likelihood, against SciPy's optimum of the same likelihood on a closed-form solution."""

from functools import cache

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from scipy import stats
from scipy.optimize import minimize

import odeml
from tests.support import codes, noise, shared, values

METHODS = ["penalty", "constrained", "shooting"]
each_method = pytest.mark.parametrize("method", METHODS)
T = np.arange(1, 31) / 5
DECAY = "param k in [0.01, 3]\nparam top in [1, 500]\nstate x\nx' = -k * x\nx(0) = top\n"
TRUTH = {"k": 0.5, "top": 80.0, "s": 2.0, "r": 0.2, "nu": 3.0, "size": 6.0}
# For each: the model's further lines, and SciPy's distribution from the signal x and the further parameters.
NOISES = {
    "combined": (
        "param s, r in [0, 9]\nobserve y = x ~ normal(sqrt(s^2 + (r * x)^2))",
        lambda x, s, r: stats.norm(x, np.hypot(s, r * x)),
    ),
    "shared with the signal": ("observe y = x ~ normal(top / 40)", lambda x: stats.norm(x, x[0] * x[0] / x[1] / 40)),
    "lognormal": ("param r\nobserve y = x ~ lognormal(r)", lambda x, r: stats.lognorm(r, scale=x)),
    "laplace": ("param s\nobserve y = x ~ laplace(s)", stats.laplace),
    "student": ("param s\nobserve y = x ~ student(s, 3)", lambda x, s: stats.t(3, x, s)),
    "poisson": ("observe y = x ~ poisson", stats.poisson),
    "negbin": ("param size\nobserve y = x ~ negbin(size)", lambda x, size: stats.nbinom(size, size / (size + x))),
    "binomial": ("observe y = x / 500 ~ binomial(400)", lambda x: stats.binom(400, x / 500)),
}


def signal(k, top):
    return top * np.exp(-k * T)


def maximum(log_likelihood, start):
    options = {"xatol": 1e-8, "fatol": 1e-10, "maxfev": 5000}
    found = minimize(lambda z: -log_likelihood(*np.exp(z)), np.log(start), method="Nelder-Mead", options=options)
    return np.exp(found.x), -found.fun


@cache
def simulated(name, censored):
    model = odeml.parse(DECAY + NOISES[name][0])
    truth = {name: TRUTH[name] for name in model.parameter_names}
    y = odeml.simulate(model, times=T, set=truth, seed=1)["y"].to_numpy(float)
    below, above = (y < 7) & censored, (y > 55) & censored

    def log_likelihood(k, top, *others):
        law = NOISES[name][1](signal(k, top), *others)
        counts = hasattr(law, "logpmf") and hasattr(law.dist, "pmf")
        exact = law.logpmf(y) if counts else law.logpdf(y)
        return np.where(below, law.logcdf(7 - counts), np.where(above, law.logsf(55), exact)).sum()

    cells = ["<7" if low else ">55" if high else value for value, low, high in zip(y, below, above)]
    return model, pd.DataFrame({"t": T, "y": cells}), *maximum(log_likelihood, list(truth.values()))


@each_method
@pytest.mark.parametrize(
    ("name", "censored"),
    [
        *((name, False) for name in NOISES),
        *((name, True) for name in ("combined", "lognormal", "laplace")),
        *(pytest.param(name, True, marks=pytest.mark.slow) for name in ("student", "negbin", "binomial")),
        ("poisson", True),
    ],
)
def test_the_optimum_and_its_likelihood(name, censored, method):
    model, data, best, height = simulated(name, censored)
    result = odeml.fit(model, data, method=method)
    assert codes(result) == []
    assert result.log_likelihood == pytest.approx(height, abs=0.005)
    assert (np.abs(result.parameters["value"] - best) < 0.1 * result.parameters["stderr"]).all()
    assert result.n_parameters == len(best)
    assert (result.aic, result.bic) == pytest.approx(len(best) * np.array([2, np.log(30)]) - 2 * result.log_likelihood)


@each_method
def test_poisson_errors_are_fishers(method):
    model, data, (k, top), _ = simulated("poisson", False)
    slopes = np.column_stack([-T, np.full(30, 1 / top)]) * signal(k, top)[:, None]
    errors = np.sqrt(np.linalg.inv(slopes.T @ (slopes / signal(k, top)[:, None])).diagonal())
    table = odeml.fit(model, data, method=method).parameters
    assert table["stderr"].to_numpy() == pytest.approx(errors, rel=1e-3)
    assert (table["ci_high"] - table["value"]).to_numpy() == pytest.approx(1.96 * errors, rel=1e-3)


@each_method
def test_a_censored_column_that_states_no_noise(method):
    y = signal(0.5, 80) + noise(30, 3)
    best, height = maximum(
        lambda k, top, s: np.where(
            y < 9, stats.norm.logcdf(9, signal(k, top), s), stats.norm.logpdf(y, signal(k, top), s)
        ).sum(),
        [0.5, 80, 3],
    )
    result = odeml.fit(
        odeml.parse(DECAY + "observe y = x"), {"t": T, "y": [v if v >= 9 else "< 9" for v in y]}, method=method
    )
    assert result.parameters["value"].to_numpy() == pytest.approx(best[:2], rel=1e-4)
    assert result.log_likelihood == pytest.approx(height, abs=1e-3)


LINE = "param v {}\nstate x\nx' = v\nx(0) = 0\nobserve x {}"


@pytest.mark.parametrize(
    "options", [*({"method": m} for m in [*METHODS, "ukf"]), {"alpha": 1e-6, "grid": "radau"}], ids=str
)
def test_a_normal_prior_gives_the_conjugate_posterior(options):
    x = 2 * T + noise(30, 3)
    result = odeml.fit(odeml.parse(LINE.format("~ normal(1.5, 0.1)", "~ normal(3)")), {"t": T, "x": x}, **options)
    precision = T @ T / 9 + 100
    mean = (T @ x / 9 + 150) / precision
    assert result.parameters.loc["v", ["value", "stderr"]].tolist() == pytest.approx([mean, precision**-0.5], rel=2e-3)
    assert result.log_prior == pytest.approx(stats.norm.logpdf(values(result)["v"], 1.5, 0.1))


@each_method
@pytest.mark.parametrize(
    ("written", "law"),
    [
        ("log ~ lognormal(0.3, 0.1)", stats.lognorm(0.1, scale=np.exp(0.3))),
        ("~ gamma(30, 0.05)", stats.gamma(30, scale=0.05)),
        ("~ exponential(0.1)", stats.expon(scale=0.1)),
        ("~ student(1.5, 0.2, 4)", stats.t(4, 1.5, 0.2)),
        ("~ laplace(1.9, 0.01)", stats.laplace(1.9, 0.01)),
    ],
)
def test_a_prior_beside_noise_of_no_stated_size(written, law, method):
    x = 2000 * T + noise(30, 3000)
    best, _ = maximum(lambda v, s: stats.norm.logpdf(x, 1000 * v * T, s).sum() + law.logpdf(v), [1.8, 3000])
    result = odeml.fit(odeml.parse(LINE.format(written, "= 1000 * x")), {"t": T, "x": x}, method=method)
    assert result.converged
    assert values(result)["v"] == pytest.approx(best[0], rel=2e-4)


@each_method
def test_a_prior_on_the_size_of_the_noise(method):
    x = 2 * T + noise(30, 3)
    best, _ = maximum(lambda v, s: stats.norm.logpdf(x, v * T, s).sum() + stats.gamma.logpdf(s, 20, scale=0.1), [2, 3])
    text = LINE.format("", "~ normal(s)\nparam s ~ gamma(20, 0.1)")
    assert list(values(odeml.fit(odeml.parse(text), {"t": T, "x": x}, method=method)).values()) == pytest.approx(
        best, rel=1e-4
    )


@each_method
def test_a_scale_and_a_noise_for_each_gel(method, tmp_path):
    t, gel = np.repeat(T, 2), np.tile(["a", "b"], 30)
    y = np.where(gel == "a", 3, 7) * np.exp(-0.5 * t) + noise(60, np.where(gel == "a", 0.02, 0.2))
    text = "param k in [0, 2]\nparam g, s per gel\nstate x\nx' = -k * x\nx(0) = 1\n"
    text += "observe y = g * x ~ normal(s)\nderive life = g / k"
    best, height = maximum(
        lambda k, a, b, sa, sb: stats.norm.logpdf(
            y, np.where(gel == "a", a, b) * np.exp(-k * t), np.where(gel == "a", sa, sb)
        ).sum(),
        [0.5, 3, 7, 0.02, 0.2],
    )
    odeml.fit(odeml.parse(text), pd.DataFrame({"t": t, "y": y, "gel": gel}), method=method, output=tmp_path)
    result = odeml.load_result(tmp_path)
    assert values(result) == pytest.approx(dict(zip(["k", "g[a]", "g[b]", "s[a]", "s[b]"], best)), rel=1e-3)
    assert result.log_likelihood == pytest.approx(height, abs=1e-3)
    assert result.derived["value"].to_dict() == pytest.approx(
        {"life[a]": best[1] / best[0], "life[b]": best[2] / best[0]}, rel=1e-3
    )
    later = result.predict(data=pd.DataFrame({"t": [7, 7], "y": best[1:3] * np.exp(-7 * best[0]), "gel": ["a", "b"]}))
    assert later.attrs["prediction_error"] < 1e-7


@pytest.mark.parametrize("method", [*METHODS, "ekf"])
def test_a_parameter_of_the_equations_for_each_label(method):
    runs = [("1", "wild", 1.0), ("2", "mutant", 3.0), ("3", "wild", 1.0)]
    data = pd.concat(
        pd.DataFrame({"t": T, "run": run, "strain": strain, "x": v * T + noise(30, 0.01, int(run))})
        for run, strain, v in runs
    )
    model = odeml.parse(LINE.format("per strain", ""))
    assert values(odeml.fit(model, data, group="run", method=method)) == pytest.approx(
        {"v[wild]": 1, "v[mutant]": 3}, rel=2e-3
    )
    with pytest.raises(odeml.DataError, match="'strain' changes from wild to mutant within an experiment.*'group'"):
        odeml.fit(model, data, method=method)


@pytest.mark.parametrize("method", [*METHODS, "ukf"])
def test_replicates_that_differ_in_their_noise(method):
    t, sd = np.repeat(T, 2), np.tile([0.1, 5.0], 30)
    x = 2 * t + noise(60, sd)
    result = odeml.fit(
        odeml.parse(LINE.format("", "~ normal(sd)\ninput sd")), {"t": t, "x": x, "sd": sd}, method=method
    )
    assert values(result)["v"] == pytest.approx((t / sd**2) @ x / ((t / sd**2) @ t), rel=1e-4)


def test_replicates_that_differ_in_their_trials_in_long_format():
    n = np.tile([20, 200], 30)
    rows = {
        "t": np.repeat(T, 2),
        "name": "alive",
        "value": np.random.default_rng(0).binomial(n, np.exp(-0.3 * np.repeat(T, 2))),
        "n": n,
    }
    model = odeml.parse("param k in [0, 2]\ninput n\nstate x\nx' = -k * x\nx(0) = 1\nobserve alive = x ~ binomial(n)")
    best, height = maximum(lambda k: stats.binom.logpmf(rows["value"], n, np.exp(-k * rows["t"])).sum(), [0.3])
    result = odeml.fit(model, pd.DataFrame(rows))
    assert (values(result)["k"], result.log_likelihood) == pytest.approx((best[0], height), rel=1e-4)


@pytest.mark.parametrize("name", ["combined", "lognormal"])
def test_a_filter_takes_any_normal_noise(name):
    model, data, best, _ = simulated(name, False)
    table = odeml.fit(model, data, method="ukf").parameters
    assert (np.abs(table["value"] - best) < 0.5 * table["stderr"]).all()


@pytest.mark.parametrize(
    ("name", "censored", "what"), [("poisson", False, "neither normal"), ("lognormal", True, "censored")]
)
def test_a_filter_names_a_method_for_the_rest(name, censored, what):
    with pytest.raises(odeml.OptionError, match=f"{what}.*use the method 'penalty', 'constrained' or 'shooting'"):
        odeml.fit(*simulated(name, censored)[:2], method="ukf")


@pytest.mark.parametrize("method", ["penalty", "constrained"])
def test_the_pyomo_model_holds_the_likelihood(method, tmp_path):
    model, data, *_ = simulated("combined", True)
    problem = odeml.formulate(
        odeml.parse(model.text.replace("[0.01, 3]", "[0.01, 3] ~ gamma(5, 0.1)")), data, method=method
    )
    result, plain = problem.solve(), problem.to_pyomo()
    assert pyo.value(plain.objective) == pytest.approx(result.cost, rel=1e-9)
    assert sum(result.cost_terms.values()) == pytest.approx(result.cost)
    plain.write(str(tmp_path / "fit.nl"))
    problem.pyomo.mine = pyo.Constraint(expr=problem.pyomo.param["s"] == 5 * problem.pyomo.param["r"])
    tied = problem.solve()
    assert tied.converged
    assert values(tied)["s"] == pytest.approx(5 * values(tied)["r"])


@pytest.mark.parametrize("name", ["poisson", "student", "combined"])
def test_a_wrong_model_is_a_poor_fit_whatever_the_noise(name):
    right = odeml.parse(DECAY.replace("-k * x", "-k * x * (1 + 2 * sin(3 * t))") + NOISES[name][0])
    truth = {name: TRUTH[name] for name in right.parameter_names} | {"top": 400}
    data = odeml.simulate(right, times=np.arange(1, 121) / 20, set=truth)
    assert "poor_fit" in codes(odeml.fit(odeml.parse(DECAY + NOISES[name][0]), data))


def test_a_limit_survives_saving(tmp_path):
    saved = odeml.fit(*simulated("lognormal", True)[:2], method="shooting", output=tmp_path)
    loaded = odeml.load_result(tmp_path)
    assert loaded.to_json() == saved.to_json()
    profile = odeml.profile(loaded, parameters="k", jobs=1).table
    assert profile[["low", "high"]].to_numpy()[0] == pytest.approx(
        saved.parameters.loc["k", ["ci_low", "ci_high"]].tolist(), rel=0.02
    )


STUDENT = "observe parent ~ student(s, 3)\nparam s"
REFERENCE = {
    "measles": ({"beta": 26.71, "gamma": 0.5408, "eta": 0.03417, "size": 1.554}, -107.097),
    "below_limit": ({"d1": 0.6134, "d2": 0.1765, "A": 85010, "B": 3286, "s": 0.109}, None),
    "outlier": ({"k": 0.09336, "s": 2.543}, -56.087),
    "replicate_sd": ({"k": 0.99689}, None),
}


@pytest.mark.parametrize(
    ("name", "method"), [(n, m) for n in REFERENCE for m in METHODS if (n, m) != ("measles", "shooting")]
)
def test_reference_cases(name, method):
    text = shared(f"../cases/fits/{name}.odeml").read_text().replace("observe parent", STUDENT)
    result, (best, height) = (
        odeml.fit(odeml.parse(text), shared(f"../cases/fits/{name}.csv"), method=method),
        REFERENCE[name],
    )
    assert result.converged
    assert values(result) == pytest.approx(best, rel=2e-3)
    assert height is None or result.log_likelihood == pytest.approx(height, abs=0.01)
