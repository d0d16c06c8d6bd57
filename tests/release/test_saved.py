"""What commit beb959d saved. The folders in `format1` are never written again; only their pictures were left out."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import odeml

SAVED = Path(__file__).with_name("format1")
# Each folder, with the options that it was fitted with.
FITS = {
    **{method: {"method": method} for method in ("penalty", "constrained", "shooting", "ukf", "ekf", "enkf")},
    "even_grid": {"alpha": [0.9, 0.1], "dt": 0.25},
    "estimated_noise": {"method": "constrained"},
    "starts": {"method": "constrained", "starts": 3, "jobs": 1},
    "delay": {},
    "experiments": {"method": "shooting", "group": "run"},
}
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


@pytest.mark.parametrize("name", [*FITS, "dates_and_inputs"])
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


@pytest.mark.parametrize("name", FITS)
def test_a_saved_result_can_be_used(name):
    old = odeml.load_result(SAVED / name)
    assert np.isfinite(old.predict(until=7).to_numpy()).all()
    assert (odeml.diagnose(old).table["Hessian eigenvalue"] > 0).all()


@pytest.mark.parametrize("name", FITS)
def test_the_same_fit_gives_the_same_keys_and_estimates(name):
    then = json.loads((SAVED / name / "result.json").read_text())
    now = odeml.fit(SAVED / name / "model.odeml", SAVED / name / "data.csv", **FITS[name])
    assert keys(then) <= keys(json.loads(now.to_json()))
    before = pd.DataFrame(then["parameters"]).T.drop("sd", errors="ignore")
    for parameter, (value, error) in before[["value", "stderr"]].iterrows():
        assert now.parameters["value"][parameter] == pytest.approx(value, abs=(0.5 if "kf" in name else 0.01) * error)
        assert now.parameters["stderr"][parameter] == pytest.approx(error, rel=0.2 if "kf" in name else 0.01)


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
