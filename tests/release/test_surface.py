"""What the commits beb959d and 3ce2e66 offered, which every later release must. Add to this; never take away."""

import inspect
import json
from functools import reduce
from pathlib import Path

import pandas as pd
import pytest
import typer

import odeml
from odeml.cli import app
from tests.support import DECAY, ROOT, decay_data

SURFACE = json.loads(Path(__file__).with_name("surface.json").read_text())

TABLES = "time input time_unit date_order decimal missing columns long sheet encoding table series origin"
SIMULATE = f"{TABLES} set observe dt seed until times transient noise snr show"
METHOD = (
    "method solver refine start alpha grid hermite bounds data_weight model_weight smooth_weight history_weight "
    "segments separate nodes sweeps members process_noise starts scheduler bound_weight fix group jobs time_limit "
    "max_iterations mesh ignore_starts"
)
FIT = f"{TABLES} {METHOD} set observe dt seed no_refine"
KEYWORDS = {
    "fit": FIT,
    "formulate": FIT,
    "simulate": SIMULATE,
    "compare": f"{FIT} methods truth holdout",
    "profile": "parameters level jobs scheduler",
    "landscape": "parameters ranges points jobs scheduler",
    "observability": f"{SIMULATE} size delays dimension points fix",
    "basin": f"{SIMULATE} {METHOD} ways trajectories guesses limits diagram radius points",
    "predict": f"{TABLES} set observe dt seed group since level bands",
    "score": FIT,
    "sample": "draws chains seed jobs scheduler",
}
WORDS = {
    "method": "penalty constrained shooting ukf ekf enkf",
    "solver": "auto ipopt lm",
    "start": "auto data filter box simulate",
    "alpha": "segments",
    "grid": "even radau",
    "mesh": "steps",
    "hermite": "model difference",
    "bounds": "soft hard",
    "time_unit": "seconds minutes hours days weeks years",
    "date_order": "dmy mdy",
    "decimal": "point comma",
}
QUANTITY = ["value", "stderr", "ci_low", "ci_high", "fixed", "on_bound"]


@pytest.fixture(scope="module")
def result():
    return odeml.fit(odeml.parse(DECAY), decay_data())


def lacking(thing, names):
    return [name for name in names.split() if not hasattr(thing, name)]


def test_names():
    assert set(SURFACE["names"]) <= set(odeml.__all__)
    assert lacking(odeml, " ".join([*SURFACE["names"], "__version__"])) == []
    for error in odeml.ModelError, odeml.DataError, odeml.OptionError, odeml.NumericalError:
        assert issubclass(error, odeml.OdemlError)


def written(parameter):
    if parameter.kind is parameter.VAR_KEYWORD:
        return "**"
    if parameter.kind is parameter.VAR_POSITIONAL:
        return f"*{parameter.name}"
    if parameter.default is parameter.empty:
        return parameter.name
    return f"{parameter.name}={parameter.default!r}"


@pytest.mark.parametrize("name", SURFACE["calls"])
def test_arguments_keep_their_order_and_defaults(name):
    parameters = inspect.signature(reduce(getattr, name.split("."), odeml)).parameters.values()
    found = [written(parameter) for parameter in parameters]
    # An argument that was needed may have become optional.
    found = [a.partition("=")[0] if a.partition("=")[0] in SURFACE["calls"][name] else a for a in found]
    assert [argument for argument in found if argument in SURFACE["calls"][name]] == SURFACE["calls"][name]
    assert all("=" in argument for argument in found if argument not in SURFACE["calls"][name])


@pytest.mark.parametrize("command", SURFACE["flags"])
def test_flags(command):
    offered = {flag for option in typer.main.get_command(app).commands[command].params for flag in option.opts}
    assert set(SURFACE["flags"][command]) <= offered


@pytest.mark.parametrize("name", KEYWORDS)
def test_keywords(name, result):
    """Keywords are checked in order, so a stray one after them is the first to be unknown."""
    model = odeml.parse(DECAY)
    arguments = {"predict": [], "profile": [result], "landscape": [result], "sample": [result]}.get(name, [model])
    arguments += [decay_data()] * (name in ("fit", "formulate", "compare", "score"))
    with pytest.raises(odeml.OptionError, match="unknown option 'stray'"):
        getattr(result if name == "predict" else odeml, name)(
            *arguments, **dict.fromkeys(KEYWORDS[name].split()), stray=1
        )


@pytest.mark.parametrize("option", WORDS)
def test_the_words_of_an_option(option):
    for word in WORDS[option].split():
        assert odeml.parse(f"{DECAY}settings {{\n{option} = {word}\n}}").settings[option] == word


def test_attributes(result):
    assert lacking(result.model, "name text constants state_names parameter_names columns") == []
    assert lacking(result, "converged cost cost_terms rss n_data method settings stages details warnings") == []
    assert lacking(result, "log_likelihood log_prior n_parameters aic bic") == []
    assert {"rss", "pieces", "agrees"} <= set(result.check)
    assert isinstance(result.settings_block, str)
    for table in "correlation", "states", "states_stderr", "fitted", "minima":
        assert isinstance(getattr(result, table), pd.DataFrame)
    assert list(result.parameters) == list(result.initial) == list(result.derived) == QUANTITY
    assert {"count", "cost", "rss", "poor_fit", "k"} <= set(result.minima)
    assert "prediction_error" in result.predict(until=5).attrs
    assert lacking(odeml.diagnose(result), "table tables notes results warnings") == []
    assert lacking(odeml.Filter(result.model, noise=1), "mean covariance") == []
    assert lacking(odeml.formulate(result.model, decay_data()).pyomo, "state time param objective alpha") == []
    (warning,) = odeml.fit(odeml.parse(DECAY + "param idle"), decay_data()).warnings
    assert (warning.code, warning.message) == ("unused", warning["message"])


def test_the_keys_of_a_score():
    score = odeml.score(odeml.parse(DECAY), decay_data(), set={"x": 4})
    for key in "log_likelihood", "log_prior", "chi2", "rss", "n_data":
        assert score[key] == getattr(score, key)


def test_what_an_import_returns(tmp_path):
    imported = odeml.import_problem(ROOT / "examples" / "receptor" / "problem.yaml", tmp_path)
    assert lacking(imported, "model data command") == []
