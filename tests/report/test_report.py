"""What the report and the folder say, and that the report's command repeats the fit."""

import hashlib
import html
import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odeml
from odeml.report.text import to_error
from tests.support import DECAY, ROOT, decay_data, noise, values

SHARED_LAST = "param a in [0, 9] per experiment\nparam k in [0, 5]\nstate x\nx' = -k * x\nx(0) = a\nobserve conc = x\n"


def block(folder, name):
    page = Path(folder, "report.html").read_text(encoding="utf-8")
    return html.unescape(re.search(rf'<pre id="{name}">(.*?)</pre>', page, re.DOTALL)[1])


def repeated(cli, monkeypatch, folder, sources):
    """Run the report's command in an empty folder that gets only the files of the hashes that it lists."""
    by_hash = {hashlib.sha256(path.read_bytes()).hexdigest(): path for path in sources if path.is_file()}
    (empty := Path("empty").resolve()).mkdir()
    for line in block(folder, "files").splitlines():
        digest, name = line.split("  ", 1)
        (empty / name).parent.mkdir(exist_ok=True, parents=True)
        shutil.copy(by_hash[digest], empty / name)
    program, *words = shlex.split(block(folder, "command"))
    monkeypatch.chdir(empty)
    status, out, err = cli(*words, "--json")
    assert (program, status) == ("odeml", 0), err
    return {name: row["value"] for name, row in json.loads(out)["parameters"].items()}


def subjects(n):
    hours = np.tile(np.arange(0, 8, 1.5), n)
    conc = np.repeat(np.linspace(2, 6, n), 6) * np.exp(-0.4 * hours) + noise(6 * n, 0.05)
    return pd.DataFrame({"Time (h)": hours, "who": np.repeat(np.arange(n), 6), "Conc (mg/L)": conc})


def test_the_command_repeats_a_fit_of_files_with_all_that_says_how_to_read_them(cli, monkeypatch):
    table = subjects(2)
    table["Time (h)"] = pd.Timestamp("2024-05-13") + pd.to_timedelta(table["Time (h)"], "h")
    table.loc[3, "Conc (mg/L)"] = -999
    for place, shift in ("day 1", 0), ("day 2", 0.1):
        Path(place).mkdir()
        table.assign(**{"Conc (mg/L)": table["Conc (mg/L)"] + shift * (table.index != 3)}).rename(
            columns={"Time (h)": "when"}
        ).to_csv(f"{place}/d.csv", index=False)
    Path("it's.odeml").write_text(SHARED_LAST + "const unused = 1\n")
    flags = (
        "--group who --time-unit minutes --missing=-999 --set unused=2,k=0.01 --start data --no-refine --data-weight 3"
    )
    assert cli("fit", Path("it's.odeml").resolve(), "day 1/d.csv", "day 2/d.csv", *flags.split(), "-o", "fit")[0] == 0
    first = values(odeml.load_result("fit"))
    assert first["k"] == pytest.approx(0.4 / 60, rel=0.1)
    assert str(Path.cwd()) not in Path("fit/report.html").read_text(encoding="utf-8")
    assert repeated(cli, monkeypatch, "fit", list(Path.cwd().rglob("*"))) == first


def test_the_command_repeats_a_fit_from_python_with_the_tables_in_its_folder(cli, monkeypatch):
    model = odeml.parse("param k in [0, 5]\nparam g = 2\ninput u\nstate x\nx' = g * u - k * x\nobserve x")
    data, inputs = pd.DataFrame(decay_data()).set_index("t"), {"t": [0, 4], "u": [0.0, 0.01]}
    result = odeml.fit(model, data, input=inputs, fix=["g"], alpha=[0.5, 0.01], dt=0.05, start="data")
    result.save("first")
    odeml.load_result("first").save("fit")
    assert repeated(cli, monkeypatch, "fit", list(Path("fit").resolve().iterdir())) == pytest.approx(
        values(result), rel=1e-9
    )


@pytest.fixture(scope="module")
def many():
    return odeml.fit(
        odeml.parse(SHARED_LAST + "derive half_life = log(2) / k"), subjects(26), group="who", start="data"
    )


def test_the_folder_has_tables_and_figures_with_units_and_says_what_they_leave_out(many, tmp_path):
    many.save(tmp_path)
    listed = json.loads((tmp_path / "result.json").read_text())["files"]
    assert sorted(listed) == sorted(path.name for path in tmp_path.iterdir())
    estimates, residuals = (
        pd.read_csv(tmp_path / "parameters.csv", index_col=0),
        pd.read_csv(tmp_path / "residuals.csv"),
    )
    assert estimates["value"]["half_life"] == pytest.approx(np.log(2) / estimates["value"]["k"])
    assert estimates["kind"].value_counts().to_dict() == {"parameter": 27, "initial": 26, "derived": 1}
    assert residuals["residual"].to_numpy() == pytest.approx(subjects(26)["Conc (mg/L)"] - residuals["fitted"])
    closed_form = estimates["value"].iloc[residuals["experiment"]].to_numpy() * np.exp(
        -values(many)["k"] * residuals["time"]
    )
    assert residuals["solution"].to_numpy() == pytest.approx(closed_form, rel=1e-7)
    panels, path = ((tmp_path / f"{name}.svg").read_text(encoding="utf-8") for name in ("experiments", "path"))
    assert all(words in panels for words in (">conc (mg/L)<", ">Time (h)<", "The 24 of 26 that fit worst"))
    assert all(words in path for words in (">k<", "12 of 27 parameters"))
    assert odeml.load_result(tmp_path).dataset.units == {"conc": "mg/L"}


def test_a_tiny_model_error_is_drawn_flat_and_holds_its_equation_at_rest():
    data = {"t": np.linspace(0, 60, 61), "x": 4 * np.exp(-0.7 * np.linspace(0, 60, 61)) + noise(61, 0.02)}
    results = [odeml.fit(odeml.parse(DECAY), data, method=method) for method in ("penalty", "constrained")]
    axes = next(axes for axes in results[0].plot().axes if axes.get_ylabel() == "model error")
    assert np.abs(results[0].tracks[0].model_error).max() < 0.01 * axes.get_ylim()[1]
    for result in results:
        assert odeml.diagnose(result).tables["consistency_over_time"].min(axis=None) == pytest.approx(1, abs=1e-4)


def test_an_analysis_joins_the_report_and_is_marked_once_the_fit_has_changed(tmp_path):
    result = odeml.fit(odeml.parse(DECAY), decay_data(), method="shooting", start="data", output=tmp_path)
    limit = odeml.profile(result, jobs=1, output=tmp_path).table.loc["k"]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (
        "Profile likelihoods" in page and to_error(limit["low"], limit["stderr"]) in page and "another fit" not in page
    )
    odeml.fit(odeml.parse(DECAY), decay_data(seed=1), method="shooting", start="data", output=tmp_path)
    assert "It was made for another fit" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_users_file_survives_the_name_that_a_later_result_needs(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "release" / "format1" / "shooting", tmp_path / "fit")
    (folder / "parameters.csv").write_text("mine")
    odeml.load_result(folder).save(folder)
    assert (folder / "yours-parameters.csv").read_text() == "mine"
    assert "No command is on record" in (folder / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.43812, 0.0123, "0.438"),
        (15766.5, 1712, "15800"),
        (2.5e-7, 3e-9, "2.500e-07"),
        (-1e-5, 0.2, "0.00"),
        (3, 0.0996, "3.00"),
    ],
)
def test_digits_follow_the_error(value, error, text):
    assert to_error(value, error) == text


@given(st.floats(-1e12, 1e12, allow_subnormal=False), st.floats(1e-15, 1e12), st.sampled_from([0, 2]))
def test_rounding_loses_far_less_than_the_error(value, error, least_digits):
    assert abs(float(to_error(value, error, least_digits)) - value) <= 0.051 * error + 1e-11 * abs(value)


def test_binomial_counts_are_drawn_against_fitted_counts():
    model = odeml.parse("param k in [0.01, 2]\nstate x\nx' = -k * x\nx(0) = 1\nobserve y = x ~ binomial(40)")
    times = np.arange(1, 41) / 5
    result = odeml.fit(model, odeml.simulate(model, times=times, set={"k": 0.3}))
    drawn = result.plot("residuals").axes[0].lines[0].get_xdata()
    assert drawn == pytest.approx(40 * np.exp(-result.parameters["value"]["k"] * times), rel=1e-5)
