"""Each noise and each prior that PEtab can state, against SciPy."""

import numpy as np
import pytest
from scipy import stats

import odeml
from tests.formats.support import compartment, parameter, petab, reaction, sbml, species

K = 0.5
LOWER, UPPER = 0.1, 4.0
SIZE = 0.3
TIMES = np.array([1.0, 2.0])
MEASURED = np.array([4.0, 1.2])
# Each scale, with its derivative.
SCALES = {
    "lin": (lambda y: y, np.ones_like),
    "log": (np.log, lambda y: 1 / y),
    "log10": (np.log10, lambda y: 1 / (y * np.log(10))),
}
LAWS = {"normal": stats.norm, "laplace": stats.laplace}


def score(folder, version, of_parameter=None, of_observable=None):
    """Score the decay A = 5 exp(-k t), with further cells in the rows of its parameter and its observable."""

    def table(cells):
        return "|".join(cells) + "\n" + "|".join(map(str, cells.values()))

    decay = reaction("lost", {"A": 1}, {}, "k * A")
    sbml(folder, compartment("cell"), species("A", initialConcentration=5), parameter("k", 9), decay)
    k = {"parameterId": "k", "lowerBound": LOWER, "upperBound": UPPER, "nominalValue": K, "estimate": 1}
    y = {"observableId": "y", "observableFormula": "A", "noiseFormula": SIZE}
    tables = {"parameter": table(k | (of_parameter or {})), "observable": table(y | (of_observable or {}))}
    if version == 1:
        tables["condition"] = "conditionId\nc"
    title = "simulationConditionId" if version == 1 else "experimentId"
    condition = "c" if version == 1 else ""
    rows = "".join(f"\ny | {condition} | {time} | {value}" for time, value in zip(TIMES, MEASURED))
    tables["measurement"] = f"observableId | {title} | time | measurement{rows}"
    return odeml.score(petab(folder, version, **tables))


def assert_noise(found, law, scale):
    """The law is that of the transformed value, and the likelihood that of the value itself."""
    transform, slope = SCALES[scale]
    centre = transform(5 * np.exp(-K * TIMES))
    densities = LAWS[law](centre, SIZE).pdf(transform(MEASURED)) * slope(MEASURED)
    assert found.log_likelihood == pytest.approx(np.log(densities).sum(), abs=1e-6)
    assert found.chi2 == pytest.approx((((transform(MEASURED) - centre) / SIZE) ** 2).sum(), abs=1e-6)


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("law", LAWS)
def test_noises_of_version_1(tmp_path, law, scale):
    found = score(tmp_path, 1, of_observable={"noiseDistribution": law, "observableTransformation": scale})
    assert_noise(found, law, scale)


@pytest.mark.parametrize(("prefix", "scale"), [("", "lin"), ("log-", "log")])
@pytest.mark.parametrize("law", LAWS)
def test_noises_of_version_2(tmp_path, law, prefix, scale):
    assert_noise(score(tmp_path, 2, of_observable={"noiseDistribution": prefix + law}), law, scale)


def log_density_within_bounds(law, transform=lambda k: k):
    return law.logpdf(transform(K)) - np.log(law.cdf(transform(UPPER)) - law.cdf(transform(LOWER)))


def prior_of_version_1(folder, kind, arguments, scale):
    cells = {"parameterScale": scale, "objectivePriorType": kind, "objectivePriorParameters": arguments}
    return score(folder, 1, cells).log_prior


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("law", LAWS)
def test_priors_on_the_scale_of_the_parameter(tmp_path, law, scale):
    right = log_density_within_bounds(LAWS[law](0.2, 0.7), SCALES[scale][0])
    assert prior_of_version_1(tmp_path, f"parameterScale{law.title()}", "0.2;0.7", scale) == pytest.approx(right)


@pytest.mark.parametrize(("scale", "bounds"), [("log", np.exp([-1, 0.5])), ("log10", [0.1, 10**0.5])])
def test_a_uniform_prior_on_a_log_scale_narrows_the_bounds(tmp_path, scale, bounds):
    assert prior_of_version_1(tmp_path, "parameterScaleUniform", "-1;0.5", scale) == 0
    (k,) = odeml.load(tmp_path / "problem.yaml").parameters
    assert [k.lower, k.upper] == pytest.approx(bounds)


PRIORS = {
    "uniform": ("0.2;3", stats.uniform(0.2, 2.8)),
    "normal": ("0.2;0.7", stats.norm(0.2, 0.7)),
    "laplace": ("0.2;0.7", stats.laplace(0.2, 0.7)),
    "log-normal": ("0.2;0.7", stats.lognorm(0.7, scale=np.exp(0.2))),
    "log-laplace": ("0.2;0.7", stats.loglaplace(1 / 0.7, scale=np.exp(0.2))),
    "log-uniform": ("0.2;3", stats.loguniform(0.2, 3)),
    "cauchy": ("0.2;0.7", stats.cauchy(0.2, 0.7)),
    "chisquare": ("3", stats.chi2(3)),
    "exponential": ("0.7", stats.expon(scale=0.7)),
    "gamma": ("3;0.7", stats.gamma(3, scale=0.7)),
    "rayleigh": ("0.7", stats.rayleigh(scale=0.7)),
}
IN_VERSION_1 = {"logNormal": "log-normal", "logLaplace": "log-laplace"}


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("kind", ["uniform", "normal", "laplace", *IN_VERSION_1])
def test_priors_on_the_value_whatever_its_scale(tmp_path, kind, scale):
    arguments, law = PRIORS[IN_VERSION_1.get(kind, kind)]
    assert prior_of_version_1(tmp_path, kind, arguments, scale) == pytest.approx(log_density_within_bounds(law))


@pytest.mark.parametrize("kind", PRIORS)
def test_priors_of_version_2(tmp_path, kind):
    arguments, law = PRIORS[kind]
    found = score(tmp_path, 2, {"priorDistribution": kind, "priorParameters": arguments})
    assert found.log_prior == pytest.approx(log_density_within_bounds(law))
