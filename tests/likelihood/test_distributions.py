"""Every distribution against scipy.stats, and its derivatives against finite differences, in all three back ends."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats

from odeml.basics.vectorized import casadi_primitives
from odeml.formulation.translate import PYOMO
from odeml.likelihood import NOISES, PRIORS
from odeml.likelihood.prior import Prior
from odeml.likelihood.special import NUMPY, Maths


def decades(low, high):
    return st.floats(low, high).map(lambda power: 10.0**power)


LOCATION, SCALE = st.floats(-50, 50), decades(-2, 2)
TRIALS = st.tuples(st.floats(0.01, 0.99), st.integers(2, 2000)).map(lambda pair: (pair[0] * pair[1], float(pair[1])))
# For each noise: its arguments, and the same distribution in SciPy.
LAWS = {
    "normal": (st.tuples(LOCATION, SCALE), stats.norm),
    "lognormal": (st.tuples(SCALE, decades(-2, 0.3)), lambda median, sd: stats.lognorm(sd, scale=median)),
    "log10normal": (st.tuples(SCALE, decades(-2, 0)), lambda median, sd: stats.lognorm(sd * np.log(10), scale=median)),
    "loglaplace": (st.tuples(SCALE, decades(-2, 0)), lambda median, b: stats.loglaplace(1 / b, scale=median)),
    "laplace": (st.tuples(LOCATION, SCALE), stats.laplace),
    "student": (st.tuples(LOCATION, SCALE, decades(-0.3, 2.5)), lambda mean, sd, nu: stats.t(nu, mean, sd)),
    "poisson": (st.tuples(decades(-1.5, 3.5)), stats.poisson),
    "negbin": (
        st.tuples(decades(-1.5, 3.5), decades(-1.3, 3)),
        lambda mean, size: stats.nbinom(size, size / (size + mean)),
    ),
    "binomial": (TRIALS, lambda mean, n: stats.binom(int(n), mean / n)),
}
each_side = pytest.mark.parametrize("side", ["at", "below", "above"])
each_noise = pytest.mark.parametrize("name", NOISES)


def log_probability(f, name, side, y, arguments):
    noise = NOISES[name]
    return noise.log_density(f, y, *arguments) if side == "at" else noise.log_tail(f, side == "above", y, *arguments)


def case(data, name, side):
    """Arguments, and a value from anywhere between the far tails."""
    arguments = data.draw(LAWS[name][0])
    law = LAWS[name][1](*arguments)
    y = float(law.ppf(stats.norm.cdf(data.draw(st.floats(-5, 5)))))
    y += NOISES[name].is_count and side == "below"
    assume(side != "above" or y < (arguments[1] if name == "binomial" else np.inf))
    return arguments, law, y


@each_noise
@each_side
@given(data=st.data())
def test_probabilities_equal_scipys(name, side, data):
    arguments, law, y = case(data, name, side)
    is_count = NOISES[name].is_count
    density = law.logpmf if is_count else law.logpdf
    expected = {"at": density(y), "below": law.logcdf(y - is_count), "above": law.logsf(y)}[side]
    with np.errstate(all="ignore"):
        found = log_probability(NUMPY, name, side, np.float64(y), arguments)
    assert found == pytest.approx(expected, rel=1e-10, abs=1e-10)


@each_noise
@each_side
def test_gradients_equal_finite_differences(name, side):
    symbols = ca.SX.sym("a", 1 + len(NOISES[name].arguments))
    value = log_probability(Maths(casadi_primitives), name, side, symbols[0], symbols.elements()[1:])
    function = ca.Function("f", [symbols], [value, ca.gradient(value, symbols)])

    @given(st.data())
    def check(data):
        arguments, _, y = case(data, name, side)
        point, width = np.array([y, *arguments]), NOISES[name].width(*arguments)
        assume("laplace" not in name or abs(y - arguments[0]) > 1e-3 * width * (y if name[:3] == "log" else 1))
        slopes = function(point)[1].full().ravel()
        for k in range(1, 2 if name == "binomial" else len(point)):
            unit = point[k] if k > 1 else width * point[1] if name[:3] == "log" else width
            unit = (
                min(unit, point[1], (arguments[1] if name == "binomial" else np.inf) - point[1])
                if k == 1 and NOISES[name].is_count
                else unit
            )
            step = 1e-4 * unit * np.eye(len(point))[k]
            difference = float(function(point + step)[0] - function(point - step)[0]) / 2e-4
            assert slopes[k] * unit == pytest.approx(difference, rel=1e-5, abs=1e-6)

    check()


EXAMPLES = {"student": (4.0, 1.5, 3.0), "poisson": (4.0,), "binomial": (4.0, 10.0)}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "student")) for n in NOISES])
@each_side
def test_pyomo_evaluates_the_same_formula(name, side):
    arguments, m = EXAMPLES.get(name, (4.0, 1.5)), pyo.ConcreteModel()
    m.mean = pyo.Var(initialize=arguments[0])
    found = pyo.value(log_probability(PYOMO, name, side, 3.0, (m.mean, *arguments[1:])))
    assert found == pytest.approx(log_probability(NUMPY, name, side, np.float64(3), arguments), rel=1e-12)


@each_noise
def test_the_information_is_the_variance_of_the_score_of_its_draws(name):
    noise, arguments = NOISES[name], EXAMPLES.get(name, (4.0, 1.5))
    y, symbols, f = ca.SX.sym("y"), ca.SX.sym("a", len(arguments)), Maths(casadi_primitives)
    moving = symbols[:1] if name == "binomial" else symbols
    score = ca.gradient(noise.log_density(f, y, *symbols.elements()), moving)
    slopes = [(w, ca.gradient(q, moving)) for w, q in noise.information(f, y, *symbols.elements())]
    both = ca.Function(
        "f", [y, symbols], [ca.vec(score @ score.T), ca.vec(ca.densify(sum(w * g @ g.T for w, g in slopes)))]
    )
    draws = noise.draw(np.random.default_rng(0), np.full(40_000, arguments[0]), *arguments[1:])
    scatter, information = (
        part.full().mean(axis=1).reshape(moving.numel(), -1) for part in both(draws[None] * 1.0, arguments)
    )
    units = np.sqrt(np.outer(information.diagonal(), information.diagonal()))
    assert scatter / units == pytest.approx(information / units, abs=0.06)


@pytest.mark.parametrize(
    ("name", "written", "law"),
    [
        ("normal", (1, 0.5), stats.norm(1, 0.5)),
        ("normal", (-3, 0.5), stats.norm(-3, 0.5)),
        ("lognormal", (0.3, 0.7), stats.lognorm(0.7, scale=np.exp(0.3))),
        ("laplace", (1, 2), stats.laplace(1, 2)),
        ("student", (1, 2, 3), stats.t(3, 1, 2)),
        ("gamma", (2.5, 0.4), stats.gamma(2.5, scale=0.4)),
        ("gamma", (0.3, 2), stats.gamma(0.3, scale=2)),
        ("exponential", (3,), stats.expon(scale=3)),
        ("rayleigh", (3,), stats.rayleigh(scale=3)),
        ("loglaplace", (0.3, 0.5), stats.loglaplace(2, scale=np.exp(0.3))),
        ("uniform", (-1, 3), stats.uniform(-1, 4)),
        ("loguniform", (0.1, 3), stats.loguniform(0.1, 3)),
    ],
)
@pytest.mark.parametrize("bounds", [(0, np.inf), (0.5, 2), (-np.inf, 2)], ids=str)
def test_a_prior_is_cut_at_its_bounds(name, written, law, bounds):
    expected = law.logpdf(1.2) - np.log(law.sf(bounds[0]) - law.sf(bounds[1]))
    assert Prior(PRIORS[name], written, *bounds).log_density(1.2) == pytest.approx(expected, rel=1e-9)
