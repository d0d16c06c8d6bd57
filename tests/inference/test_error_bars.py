"""Error bars with several noises, against the closed forms of straight lines."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

import odeml
from benchmarks import coverage
from odeml.analysis.study.running import Study
from tests.support import DECAY, bundled, decay_data, noise, values

each_method = pytest.mark.parametrize("method", ["penalty", "constrained", "shooting"])
T = np.arange(1.0, 41)
LINES = "param a, b\nstate x, y\nx' = a\ny' = b\nx(0) = 0\ny(0) = 0\n"
X, Y = 2 * T + noise(40, 0.1), 500 * T + noise(40, 300, seed=1)


def line(values, sd=None):
    """The slope, its error, its degrees of freedom and the likeliest noise."""
    t, values = T[~np.isnan(values)], values[~np.isnan(values)]
    slope = t @ values / (t @ t)
    rss = ((values - slope * t) ** 2).sum()
    return (
        slope,
        (sd or np.sqrt(rss / (len(t) - 1))) / np.sqrt(t @ t),
        np.inf if sd else len(t) - 1,
        np.sqrt(rss / len(t)),
    )


def assert_line(result, name, slope, error, freedom, _):
    found = result.parameters.loc[name]
    assert found["value"] == pytest.approx(slope, abs=0.01 * error)
    assert found["stderr"] == pytest.approx(error, rel=5e-3)
    assert (found["ci_high"] - found["value"]) / found["stderr"] == pytest.approx(stats.t.ppf(0.975, freedom), rel=5e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "constrained"},
        {"method": "shooting"},
        {"method": "constrained", "data_weight": 1},
        {"alpha": 1e-8, "grid": "radau"},
    ],
    ids=str,
)
def test_a_stated_noise_is_not_rescaled_by_one_that_is_not(options):
    result = odeml.fit(odeml.parse(LINES + "observe x ~ normal(0.1)\nobserve y"), {"t": T, "x": X, "y": Y}, **options)
    assert_line(result, "a", *line(X, 0.1))
    assert_line(result, "b", *line(Y))


@each_method
def test_an_unstated_noise_beside_a_stated_one_is_weighted_by_its_size(method):
    model = odeml.parse("param a\nstate x\nx' = a\nx(0) = 0\nobserve x ~ normal(0.1)\nobserve y = 250 * x")
    result = odeml.fit(model, {"t": T, "x": X, "y": Y}, method=method)
    weight = 1 / np.mean((Y - 250 * values(result)["a"] * T) ** 2)
    assert values(result)["a"] == pytest.approx(
        (100 * X + 250 * weight * Y) @ T / ((100 + 250**2 * weight) * T @ T), rel=1e-7
    )
    assert f"x by its normal noise, y by {weight:.3g}; for plain least squares" in repr(result)


@each_method
def test_four_samples_with_their_own_noise_have_three_degrees_of_freedom(method):
    few = np.where(T % 10 == 0, Y, np.nan)
    model = odeml.parse(LINES + "param s, r\nobserve x ~ normal(s)\nobserve y ~ normal(r)")
    result = odeml.fit(model, {"t": T, "x": X, "y": few}, method=method)
    assert_line(result, "a", *line(X))
    assert_line(result, "b", *line(few))
    size = line(few)[3]
    assert values(result)["r"] == pytest.approx(size, rel=1e-3)
    limits = size * np.sqrt(4 / stats.chi2.ppf([0.975, 0.025], 3))
    assert result.parameters.loc["r", ["ci_low", "ci_high"]].tolist() == pytest.approx(limits, rel=0.01)
    profile = odeml.profile(result, jobs=1).table[["low", "high"]].to_numpy()
    assert profile == pytest.approx(result.parameters.loc[["a", "b"], ["ci_low", "ci_high"]].to_numpy(), rel=1e-5)


@each_method
def test_a_profile_keeps_the_fitted_noise(method):
    data = decay_data(7, sd=0.002)  # so few that the noise floor is far above the noise
    result = odeml.fit(odeml.parse(DECAY.replace("observe x", "param sd\nobserve x ~ normal(sd)")), data, method=method)
    low, high = odeml.profile(result, jobs=1).table.loc["k", ["low", "high"]]
    assert high - low == pytest.approx(result.parameters["ci_high"]["k"] - result.parameters["ci_low"]["k"], rel=0.01)


@each_method
def test_a_fit_that_stops_early_has_the_noise_of_its_residuals(method):
    model = bundled("lotka_volterra")
    noisy = odeml.parse(
        model.text.replace("= H\n", "= H ~ normal(sd)\n").replace("= L\n", "= L ~ normal(sd)\nparam sd\n")
    )
    result = odeml.fit(noisy, odeml.simulate(model), method=method, start="simulate", max_iterations=1, alpha=1e-6)
    assert not result.converged
    assert values(result)["sd"] ** 2 == pytest.approx(
        result.rss / result.n_data, rel=0.1 if method == "penalty" else 1e-6
    )


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_starts_are_ranked_by_likelihood_in_any_unit(unit):
    """One column says that w is 1, to within 0.01; the other that it is 3, to within 0.3."""
    t = np.linspace(0, 6, 30)
    text = "param w in [0.5, 3.5]\nparam s, r\nstate p\np' = w\np(0) = 0\n"
    text += f"observe x = sin(p) ~ normal(s)\nobserve y = {unit} * sin(p) ~ normal(r)"
    data = {"t": t, "x": np.sin(t) + noise(30, 0.01), "y": unit * (np.sin(3 * t) + noise(30, 0.3, seed=1))}
    result = odeml.fit(odeml.parse(text), data, method="shooting", nodes=1, start="simulate", starts=10, jobs=1)
    assert values(result)["w"] == pytest.approx(1, abs=0.01)
    assert result.minima["log_likelihood"].is_monotonic_decreasing
    assert (np.abs(result.minima["w"] - 3) < 0.1).any()


@pytest.mark.parametrize("method", ["penalty", "constrained"])
class TestChangesToThePyomoModel:
    def problem(self, method, noise_text="~ normal(0.1)"):
        return odeml.formulate(
            odeml.parse(f"param a\nstate x\nx' = a\nx(0) = 0\nobserve x {noise_text}"), {"t": T, "x": X}, method=method
        )

    @pytest.mark.parametrize("square", [lambda z: z**2, lambda z: z * z, lambda z: 2 * pyo.cosh(z / 100) * 1e4 - 2e4])
    def test_an_added_term_counts_in_the_covariance(self, method, square):
        m = (problem := self.problem(method)).pyomo
        m.objective.expr += m.likelihood_weight * square((m.param["a"] - 2) / 0.001)
        precision = 100 * T @ T + 1e6
        assert_line(problem.solve(), "a", (100 * T @ X + 2e6) / precision, precision**-0.5, np.inf, None)

    def test_a_fixed_noise_stays_fixed(self, method):
        problem = self.problem(method, "~ normal(sd)\nparam sd")
        problem.pyomo.param["sd"].fix(0.13)
        result = problem.solve()
        assert result.parameters.loc["sd", ["value", "fixed"]].tolist() == [pytest.approx(0.13), True]
        assert_line(result, "a", *line(X, 0.13))


def test_a_changed_alpha_stays():
    problem = odeml.formulate(odeml.parse(DECAY), decay_data(), alpha=[0.9, 0.5])
    problem.pyomo.alpha.set_value(0.01)
    result = problem.solve()
    assert result.settings["alpha"] == [0.9, 0.5, 0.01]
    assert result.cost == pytest.approx(odeml.fit(odeml.parse(DECAY), decay_data(), alpha=0.01).cost, rel=1e-6)


def test_with_soft_equations_the_noise_does_not_collapse():
    model = odeml.parse(DECAY.replace("observe x", "param sd\nobserve x ~ normal(sd)"))
    result = odeml.fit(model, decay_data(200), alpha=0.01)
    assert result.converged
    assert values(result)["sd"] == pytest.approx(0.02, rel=0.15)


@each_method
def test_a_derived_quantity_has_an_error_even_if_its_parts_have_none(method):
    whole = odeml.fit(odeml.parse(DECAY + "derive half_life = log(2) / k"), decay_data(), method=method)
    k, error = whole.parameters.loc["k", ["value", "stderr"]]
    assert whole.derived.loc["half_life", ["value", "stderr"]].tolist() == pytest.approx(
        [np.log(2) / k, np.log(2) * error / k**2]
    )
    text = "param a, b in [0.1, 3]\nstate x\nx' = -a * b * x\nobserve x\nderive rate = a * b\nderive ratio = a / b"
    parts = odeml.fit(odeml.parse(text), decay_data(), method=method).derived
    assert parts.loc["rate", ["value", "stderr"]].tolist() == pytest.approx([k, error], rel=0.01)
    assert np.isnan(parts["stderr"]["ratio"])


@pytest.mark.parametrize("method", ["ukf", "ekf", "enkf"])
def test_a_filter_agrees_with_the_penalty_fit_on_chaos(method):
    data = odeml.simulate(bundled("lorenz63"), seed=1)
    best, found = (odeml.fit(bundled("lorenz63"), data, method=m).parameters for m in ("penalty", method))
    assert (np.abs(found["value"] - best["value"]) < 0.3 * best["stderr"]).all()
    assert found["stderr"].to_numpy() == pytest.approx(best["stderr"].to_numpy(), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", coverage.NOISES)
def test_intervals_cover_the_truth(name):
    found = coverage.rates(Study().run(coverage.noise_repeat, "penalty", [(name, seed) for seed in range(200)]))
    assert all(0.91 <= rate <= 0.98 for rate in found.values()), found
