"""PEtab problems of our own against closed forms, and what must be refused."""

# ruff: noqa: E501 (a table's row is one line)

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import odeml
from tests.formats.support import compartment, initial, parameter, petab, reaction, sbml, species
from tests.support import ROOT, assert_recovers

RECEPTOR = ROOT / "examples" / "receptor"
# A' = feed - k A
MODEL = (
    *(compartment("cell"), species("A", initialConcentration=5), parameter("k", 9), parameter("feed", 4)),
    *(reaction("made", {}, {"A": 1}, "feed"), reaction("lost", {"A": 1}, {}, "k * A")),
)
VERSION_1 = {
    "parameter": """
        parameterId | parameterScale | lowerBound | upperBound | nominalValue | estimate | objectivePriorType | objectivePriorParameters
        k     | log10 | 0.01 | 100 | 0.5 | 1 | parameterScaleNormal | 0;0.2
        high  | lin   | 0    | 10  | 3   | 1
        scale | lin   | 0    | 10  | 2   | 0
        sd    | log   | 0.01 | 10  | 0.3 | 1
    """,
    "condition": "conditionId | feed | A\nrest | 1 |\nfed | high |\nreset | | 7",
    "observable": """
        observableId | observableFormula | noiseFormula | observableTransformation | noiseDistribution
        y | observableParameter1_y * A | noiseParameter1_y | log10 |
        z | A + time                   | 0.1 * z           |       | laplace
    """,
    "measurement": """
        observableId | preequilibrationConditionId | simulationConditionId | time | measurement | observableParameters | noiseParameters
        y | rest | fed   | 1   | 7  | scale | sd
        y | rest | fed   | 1   | 4  | 1.5   | 0.2
        y |      | fed   | inf | 11 | scale | 0.4
        z | rest | reset | 2   | 9
        z | rest | rest  | 0   | 2.5
    """,
}


def relaxed(first, feed, t, k=0.5):
    return feed / k + (first - feed / k) * np.exp(-k * t)


@pytest.fixture
def problem(tmp_path):
    sbml(tmp_path, *MODEL)
    return petab(tmp_path, 1, **VERSION_1)


def test_version_1_against_its_closed_form(problem):
    y = np.array([2 * relaxed(2, 3, 1), 1.5 * relaxed(2, 3, 1), 2 * 6])
    z = np.array([relaxed(7, 4, 2) + 2, 2])
    right = stats.lognorm(np.array([0.3, 0.2, 0.4]) * np.log(10), scale=y).logpdf([7, 4, 11]).sum()
    score = odeml.score(problem)
    assert score.log_likelihood == pytest.approx(right + stats.laplace(z, 0.1 * z).logpdf([9, 2.5]).sum(), abs=1e-6)
    assert score.log_prior == pytest.approx(stats.norm(0, 0.2).logpdf(np.log10(0.5)))


def test_periods_of_version_2(tmp_path):
    sbml(tmp_path, *MODEL)
    problem = petab(
        tmp_path,
        2,
        parameter="parameterId | lowerBound | upperBound | nominalValue | estimate\nk | 1 | 10 | 0.5 | true",
        condition="conditionId | targetId | targetValue\nlow | feed | 1\nboost | feed | 2 * feed\nboost | A | A + feed",
        experiment="experimentId | time | conditionId\na | 2 | low\na | 3 | boost\nb | -inf | low\nb | 1 | boost\nb | 4 | low",
        observable="observableId | observableFormula | noiseFormula\ny | A | 1",
        measurement="observableId | experimentId | time | measurement\ny | a | 3 | 0\ny | a | 5 | 0\ny | b | 6 | 0\ny | | 1 | 0",
    )
    boosted = relaxed(5, 1, 1) + 1
    right = [boosted, relaxed(boosted, 2, 2), relaxed(relaxed(3, 2, 3), 1, 2), relaxed(5, 4, 1)]
    assert odeml.score(problem).rss == pytest.approx(np.sum(np.square(right)))


def test_a_species_that_nothing_changes_keeps_its_value_from_before(tmp_path):
    still = species("B", initialConcentration=0), initial("B", "feed"), reaction("r", {}, {"A": 1}, "k", local={"k": 0})
    sbml(tmp_path, *MODEL, *still)
    problem = petab(
        tmp_path,
        1,
        parameter="parameterId | nominalValue | estimate\nr_k | 9 | 0",
        condition="conditionId | feed\nrest | 1\nfed | 3",
        observable="observableId | observableFormula | noiseFormula\ny | B + r_k * A | 1",
        measurement="observableId | preequilibrationConditionId | simulationConditionId | time | measurement\ny | rest | fed | inf | 4",
    )
    assert odeml.score(problem).rss == pytest.approx(0, abs=1e-10)


def test_analyses_without_data_use_the_first_experiment():
    assert len(odeml.observability(RECEPTOR / "problem.yaml", points=10).table) == 1
    assert len(odeml.basin(RECEPTOR / "problem.yaml", trajectories=1, guesses=1, dt=3, jobs=1).table) == 1


def test_what_is_imported_scores_the_same(problem, cli):
    assert cli("import", problem, "-o", "out")[1].endswith("next: odeml fit out/model.odeml out/data.csv\n")
    assert odeml.score("out/model.odeml", "out/data.csv") == odeml.score(problem)


def test_an_edited_import_is_not_replaced(problem, tmp_path):
    written = odeml.import_problem(problem, tmp_path / "out")
    written.model.write_text("mine")
    with pytest.raises(odeml.OptionError, match="will not replace"):
        odeml.import_problem(problem, tmp_path / "out")


def test_a_fit_writes_tables_that_score_as_it_did(tmp_path):
    folder = shutil.copytree(RECEPTOR, tmp_path / "receptor")
    result = odeml.fit(folder / "problem.yaml", output=tmp_path / "fit")
    assert_recovers(result, {"k_on": 0.8, "k_in": 0.25, "k_back": 0.05})
    odeml.load_result(tmp_path / "fit").save(tmp_path / "copy")
    shutil.copy(tmp_path / "copy" / "parameters.tsv", folder)
    assert odeml.score(folder / "problem.yaml").log_likelihood == pytest.approx(result.log_likelihood)
    measured, simulated = (
        pd.read_csv(path, sep="\t") for path in (folder / "measurements.tsv", tmp_path / "copy" / "simulations.tsv")
    )
    assert ((measured["measurement"] - simulated["simulation"]) ** 2).sum() == pytest.approx(result.check["rss"])
    assert len(odeml.diagnose(result).table) and len(odeml.rank(result).table) and len(result.predict(until=40))


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        (
            "measurement.tsv",
            "z\trest\treset",
            "w\trest\treset",
            "measurement.tsv, line 5: the observable 'w' is unknown",
        ),
        ("measurement.tsv", "\treset", "\tresett", "line 5: the condition 'resett' is unknown; did you mean 'reset'"),
        ("measurement.tsv", "\tsd", "\tsd;1", "line 2: 'noiseParameters' has 2 values"),
        ("measurement.tsv", "\t11\t", "\t0\t", "line 4: the measurement 0 is impossible"),
        ("measurement.tsv", "\t0.2", "\t-1", "measurement.tsv, line 3: the size of the noise"),
        ("measurement.tsv", "preequilibrationC", "preEquilibrationC", "did you mean 'preequilibrationConditionId'"),
        ("measurement.tsv", "\tsd", '\t"sd', "is a quote never closed"),
        ("parameter.tsv", "objectivePriorType", "priorDistribution", "belongs to PEtab 2, but this is version 1"),
        ("condition.tsv", "high", "higher", "condition.tsv, line 3: in 'feed', the id 'higher' is unknown"),
        ("condition.tsv", "feed", "food", "condition.tsv, line 2: the id 'food' is unknown"),
        (
            "observable.tsv",
            "A + time",
            "__import__('os')",
            "observable.tsv, line 3: in 'observableFormula', cannot read",
        ),
        ("observable.tsv", "laplace", "poisson", "line 3: the noiseDistribution 'poisson' is not supported"),
        ("parameter.tsv", "0.01\t100", "100\t0.01", "parameter.tsv, line 2: the lower bound 100"),
        ("problem.yaml", "condition.tsv", "lost.tsv", "'condition_files' names 'lost.tsv', but there is no such file"),
        ("problem.yaml", "model.xml", "scheme://place/model.xml", "odeml fetches nothing"),
        ("problem.yaml", "format_version: 1", "format_version: !!python/name:os.getcwd ''", "a tag is not read"),
        ("problem.yaml", "format_version: 1", "a: &a [1]\nformat_version: *a", "an alias is not read"),
        ("problem.yaml", "format_version: 1", "format_version: 1\nextensions: {sciml: {}}", "the extension sciml"),
    ],
)
def test_bad_input_names_its_table_and_row(problem, file, old, new, message):
    path = problem.with_name(file)
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(odeml.OdemlError, match=message):
        odeml.score(problem)
