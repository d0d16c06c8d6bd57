"""What the releases saved. The folders in `format1` are never written again.

Only their pictures, their report and ArviZ's copy of the draws were left out. Commit 3ce2e66 saved those of
`SECOND_RELEASE`, and commit beb959d the others.
"""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import odeml
from odeml.analysis.sampling.chains import Plan
from tests.support import ROOT

SAVED = Path(__file__).with_name("format1")
# Each folder, with the options that it was fitted with.
FITS = {
    **{method: {"method": method} for method in ("penalty", "constrained", "shooting", "ukf", "ekf", "enkf")},
    "even_grid": {"alpha": [0.9, 0.1], "dt": 0.25},
    "estimated_noise": {"method": "constrained"},
    "starts": {"method": "constrained", "starts": 3, "jobs": 1},
    "delay": {},
    "experiments": {"method": "shooting", "group": "run"},
    "doses": {},
    "censoring": {},
    "petab": {},
    "analyses": {"method": "constrained"},
}
SECOND_RELEASE = ["doses", "censoring", "petab", "analyses", "finished_by_shooting"]
MODEL = odeml.parse((SAVED / "penalty" / "model.odeml").read_text())
TWIN = {"until": 3, "dt": 0.25, "noise": 0.03, "set": {"k": 1, "c": 2, "x": 5}}
STUDIES = {
    "basin": lambda **where: odeml.basin(MODEL, trajectories=1, guesses=2, **TWIN, **where),
    "diagram": lambda **where: odeml.basin(MODEL, diagram="k,c", radius=0.5, points=3, **TWIN, **where),
    "profile": lambda **where: odeml.profile(SAVED / "constrained", **where),
    "landscape": lambda **where: odeml.landscape(SAVED / "penalty", points=3, **where),
}


def keys(record, place=""):
    """The place of every key, with the entries of a list taken as one."""
    if isinstance(record, list):
        return {key for entry in record for key in keys(entry, place)}
    pairs = record.items() if isinstance(record, dict) else ()
    return {key for name, entry in pairs for key in (f"{place}/{name}", *keys(entry, f"{place}/{name}"))}


def saved_record(name):
    return json.loads((SAVED / name / "result.json").read_text())


def fitted_again(name, **options):
    if name == "petab":
        return odeml.fit(ROOT / "examples" / "receptor" / "problem.yaml", **options)
    return odeml.fit(SAVED / name / "model.odeml", SAVED / name / "data.csv", **options)


@pytest.mark.parametrize("name", [*FITS, "dates_and_inputs", "finished_by_shooting"])
def test_a_saved_result_opens_whole(name, tmp_path):
    odeml.load_result(SAVED / name).save(tmp_path)
    then, now = (json.loads((folder / "result.json").read_text()) for folder in (SAVED / name, tmp_path))
    for key in then.keys() - {"versions", "files", "model", "data"}:
        assert now[key] == then[key]
    assert then["model"].items() <= now["model"].items()
    assert then["data"].items() <= now["data"].items()
    assert (tmp_path / "states.csv").read_text() == (SAVED / name / "states.csv").read_text()
    with np.load(SAVED / name / "arrays.npz") as saved, np.load(tmp_path / "arrays.npz") as again:
        for key in saved:
            np.testing.assert_array_equal(again[key], saved[key])
    for table in (SAVED / name).glob("*.tsv"):
        assert (tmp_path / table.name).read_text() == table.read_text()
    if name in SECOND_RELEASE:
        assert set(then["files"]) <= set(now["files"])
        for table in "parameters.csv", "residuals.csv":
            before = pd.read_csv(SAVED / name / table)
            pd.testing.assert_frame_equal(pd.read_csv(tmp_path / table)[list(before)], before, atol=1e-4)


@pytest.mark.parametrize("name", [*FITS, "finished_by_shooting"])
def test_a_saved_result_can_be_used(name):
    old = odeml.load_result(SAVED / name)
    assert np.isfinite(old.predict(until=40 if name in SECOND_RELEASE else 7).to_numpy()).all()
    assert (odeml.diagnose(old).table["Hessian eigenvalue"] > 0).all()


@pytest.mark.parametrize("name", FITS)
def test_the_same_fit_gives_the_same_keys_and_estimates(name):
    then = saved_record(name)
    now = fitted_again(name, **FITS[name])
    assert keys(then) <= keys(json.loads(now.to_json()))
    before = pd.DataFrame(then["parameters"]).T.drop("sd", errors="ignore")
    for parameter, (value, error) in before[["value", "stderr"]].iterrows():
        assert now.parameters["value"][parameter] == pytest.approx(value, abs=(0.5 if "kf" in name else 0.01) * error)
        assert now.parameters["stderr"][parameter] == pytest.approx(error, rel=0.2 if "kf" in name else 0.01)


def test_a_fit_that_shooting_finished_gives_the_same_estimates():
    """Which estimator finishes may change, and the keys of `details` and `settings` with it."""
    then = saved_record("finished_by_shooting")
    now = fitted_again("finished_by_shooting", method="constrained")
    assert then.keys() <= json.loads(now.to_json()).keys()
    assert now.log_likelihood == pytest.approx(then["log_likelihood"], abs=1e-4)
    for column in "value", "stderr":
        assert now.parameters[column]["k"] == pytest.approx(then["parameters"]["k"][column], rel=1e-3)


@pytest.mark.parametrize("name", SECOND_RELEASE)
def test_a_saved_likelihood_is_found_again(name):
    old = odeml.load_result(SAVED / name)
    values = old.parameters["value"].to_dict()
    if name == "petab":
        score = odeml.score(ROOT / "examples" / "receptor" / "problem.yaml", set=values)
    else:
        values |= old.initial["value"][~old.initial["fixed"]].to_dict()
        score = odeml.score(old.model, SAVED / name / "data.csv", set=values)
    assert score.log_likelihood == pytest.approx(old.log_likelihood, abs=1e-3)


def test_saved_doses_still_act():
    old = odeml.load_result(SAVED / "doses")
    k = old.parameters["value"]["k"]
    left = sum(100 * np.exp(-k * (40 - given)) for given in (0, 12, 24))
    assert old.predict(until=40, since=0)["A"].iloc[-1] == pytest.approx(left, rel=1e-4)


def test_saved_draws_give_bands():
    draws = pd.read_csv(SAVED / "analyses" / "sample.draws.csv")
    last = odeml.load_result(SAVED / "analyses").predict(until=7, bands="draws", level=0.5).iloc[-1]
    quartiles = np.quantile(draws["x(start)"] * np.exp(-7 * draws["k"]), [0.25, 0.75])
    assert [last["x low"], last["x high"]] == pytest.approx(quartiles, rel=0.01)


def test_saved_analyses_join_the_report(tmp_path):
    folder = shutil.copytree(SAVED / "analyses", tmp_path / "fit")
    odeml.load_result(folder).save(folder)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "Profile likelihoods" in page
    assert "2 chains of 40 draws" in page
    assert "It was made for another" not in page


def test_a_logged_profile_and_logged_chains_are_not_run_again(tmp_path, monkeypatch):
    # The keys hold the normal quantile and the posterior's top and shape, whose last digits differ between machines.
    top = np.array([-1.8622339203842442, -0.4694950269829483])
    root = np.array([[-0.019257251062417314, -0.009867724956319105], [-0.016203515221939687, 0.008302941630525739]])
    monkeypatch.setattr("odeml.analysis.profiles.stdtrit", lambda *_: 1.9599639845400538)
    monkeypatch.setattr(
        "odeml.analysis.sampling.summary.Plan", lambda *parts: replace(Plan(*parts), top=top, root=root)
    )
    # Without the result beside them, no report is drawn.
    for log in (SAVED / "analyses").glob("*.log.jsonl"):
        shutil.copy(log, tmp_path)
    odeml.profile(SAVED / "analyses", jobs=1, output=tmp_path)
    odeml.sample(SAVED / "analyses", chains=2, draws=40, jobs=1, output=tmp_path)
    for name in "profile.log.jsonl", "sample.log.jsonl":
        assert (tmp_path / name).read_bytes() == (SAVED / "analyses" / name).read_bytes()
    for name in "profile.csv", "profile.curves.csv", "sample.csv", "sample.draws.csv":
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name), pd.read_csv(SAVED / "analyses" / name))
    for name in "profile.json", "sample.json":
        then = json.loads((SAVED / "analyses" / name).read_text())
        assert keys(then) <= keys(json.loads((tmp_path / name).read_text()))


@pytest.mark.parametrize("kind", STUDIES)
def test_a_logged_study_is_not_run_again(kind, tmp_path, monkeypatch):
    # A profile's key holds Student's t, whose last digits differ between versions of SciPy.
    monkeypatch.setattr("odeml.analysis.profiles.stdtrit", lambda *_: 2.228138851986274)
    log = Path(shutil.copy(SAVED / "logs" / f"{kind}.log.jsonl", tmp_path))
    assert len(STUDIES[kind](jobs=1, output=tmp_path).table)
    assert log.read_bytes() == (SAVED / "logs" / log.name).read_bytes()


def test_logged_starts_are_not_run_again(tmp_path, monkeypatch):
    shutil.copy(SAVED / "logs" / "fit.starts.jsonl", tmp_path)
    monkeypatch.setattr(
        "odeml.analysis.study.running.Study._append", lambda *_: pytest.fail("a logged start was run again")
    )
    result = odeml.fit(MODEL, SAVED / "starts" / "data.csv", output=tmp_path / "fit", **FITS["starts"])
    assert result.minima["count"].tolist() == [3]
