import json
from pathlib import Path

import pandas as pd
import pytest

from tests.support import DECAY, decay_data


@pytest.fixture
def files(cli):
    Path("decay.odeml").write_text(DECAY)
    pd.DataFrame(decay_data()).to_csv("decay.csv", index=False)
    return "decay.odeml", "decay.csv"


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_example_check_and_fit(cli):
    assert "lorenz63" in cli("example")[1]
    assert cli("example", "sir", "here")[0] == 0
    status, out, _ = cli("check", "here/sir.odeml", "here/sir.csv")
    assert status == 0
    assert "in_bed" in out
    status, out, _ = cli("fit", "here/sir.odeml", "here/sir.csv", "--json", "-o", "fit")
    record = strict_json(out)
    assert status == 0
    assert record["parameters"]["beta"]["value"] == pytest.approx(1.7, rel=0.03)
    assert record == strict_json(Path("fit/result.json").read_text())
    assert list(pd.read_csv("fit/states.csv")) == ["time", "S", "I"]
    assert {"fit.png", "report.html"} <= {path.name for path in Path("fit").iterdir()}


@pytest.mark.parametrize("command", [[], ["fit"], ["example"]], ids=str)
def test_help(cli, command):
    status, out, _ = cli(*command, "--help")
    assert status == 0
    assert out.startswith("Usage: odeml")


def test_an_example_does_not_replace_an_edited_file(cli):
    Path("sir.odeml").write_text("mine")
    assert cli("example", "sir")[0] == 2
    assert Path("sir.odeml").read_text() == "mine"


def test_simulate_writes_data_and_truth(cli, files):
    arguments = "--until 1 --dt 0.5 --noise 0.1 --set x=2 -o data.csv --truth truth.csv"
    assert cli("simulate", files[0], *arguments.split())[0] == 0
    assert pd.read_csv("truth.csv")["x"].tolist() == pytest.approx([2, 1.2130613, 0.7357589])
    assert len(pd.read_csv("data.csv")) == 3


def test_a_fit_that_does_not_converge_exits_1_and_is_saved(cli, files):
    status, _, err = cli("fit", *files, "--alpha", 0.5, "--solver", "lm", "--max-iterations", 1, "-o", "out")
    assert status == 1
    assert "not_converged" in err
    assert strict_json(Path("out/result.json").read_text())["converged"] is False


def test_quiet_leaves_standard_error_empty(cli, files):
    assert cli("fit", *files, "--quiet")[2] == ""
    assert cli("fit", *files)[2] != ""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit missing.odeml decay.csv", "cannot read the model missing.odeml"),
        ("fit decay.odeml missing.csv", "cannot read the table missing.csv"),
        ("fit decay.odeml decay.csv --alpha 1.5", "between 0 and 1"),
        ("fit decay.odeml decay.csv --method penalti", "did you mean 'penalty'?"),
        ("fit decay.odeml decay.csv --set kk=1", "did you mean 'k'?"),
        ("fit decay.odeml decay.csv --set k=9", "outside its bounds"),
        ("fit decay.odeml decay.csv --observe y", "'y' is not an observable"),
        ("fit decay.odeml decay.csv --dt 100", "longer than the data"),
        ("fit decay.odeml decay.csv --start nowhere", "option 'start'"),
        ("fit decay.odeml decay.csv -o decay.csv", "it is a file"),
        ("simulate decay.odeml", "needs the options 'until' and 'dt'"),
        ("example lorentz63", "did you mean 'lorenz63'?"),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(cli, files, arguments, message):
    status, out, err = cli(*arguments.split())
    assert (status, out) == (2, "")
    assert message in err
