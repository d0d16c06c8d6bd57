"""Results last, and users' text stays text."""

import hashlib
import json
import pickle
import signal
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import odeml
from odeml.solvers.monitor import Monitor
from tests.support import DECAY, ROOT, bundled, decay_data, values

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.fixture(scope="module")
def result():
    return odeml.fit(odeml.parse(DECAY), decay_data())


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.links = set(), "", []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize(
    ("name", "method"), [("sir", "shooting"), ("fitzhugh_nagumo", "ukf"), ("henon", "constrained")]
)
def test_a_saved_result_loads_whole(tmp_path, name, method):
    saved = odeml.fit(bundled(name), odeml.simulate(bundled(name), until=40), method=method, seed=7, output=tmp_path)
    loaded = odeml.load_result(tmp_path)
    assert loaded.to_json() == saved.to_json()
    assert json.loads(loaded.to_json())["settings"]["seed"] == 7
    for table in "parameters", "initial", "states", "states_stderr", "fitted", "correlation":
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(saved, table))
    pd.testing.assert_frame_equal(loaded.predict(45), saved.predict(45))
    assert np.load(tmp_path / "arrays.npz", allow_pickle=False)["0.measured"].size == saved.n_data


def test_format_1_still_loads():
    old = odeml.load_result(ROOT / "tests" / "release" / "format1" / "dates_and_inputs")
    assert list(old.parameters.index) == ["k", "g[a]", "g[b]"]
    assert values(old) == pytest.approx({"k": 0.5, "g[a]": 1, "g[b]": 2}, rel=0.05)
    assert old.dataset.time_unit == "days"
    again = [
        {"t": e.times, "x": e.measured["x"], "u": e.inputs["u"].at(e.times), "run": [e.name] * len(e.times)}
        for e in old.dataset.experiments
    ]
    refit = odeml.fit(old.model, pd.concat(map(pd.DataFrame, again)), group="run", start=old, **old.settings)
    assert values(refit) == pytest.approx(values(old), rel=1e-4)
    assert len(odeml.diagnose(old).table) == 3
    assert old.plot().axes


def test_a_later_format_or_a_damaged_result_is_refused(result, tmp_path):
    result.save(tmp_path)
    (tmp_path / "arrays.npz").write_bytes(b"PK")
    with pytest.raises(odeml.DataError, match="damaged"):
        odeml.load_result(tmp_path)
    (tmp_path / "result.json").write_text('{"format": 3}')
    with pytest.raises(odeml.DataError, match="has format 3"):
        odeml.load_result(tmp_path)


def test_only_a_result_is_replaced_and_what_was_added_to_it_stays(result, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(odeml.OptionError, match="is not an odeml result"):
        result.save(tmp_path)
    result.save(tmp_path / "fit")
    (tmp_path / "notes.txt").rename(tmp_path / "fit" / "notes.txt")
    result.save(tmp_path / "fit")
    assert (tmp_path / "fit" / "notes.txt").read_text() == "mine"
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]


@posix
@pytest.mark.parametrize("moment", ["odeml.report.storage.to_json", "odeml.report.folders._exchanged"])
def test_a_kill_in_the_middle_of_saving_leaves_the_earlier_result(result, tmp_path, moment):
    result.save(folder := tmp_path / "fit")
    before = contents(folder)
    script = f"""
import os, sys, odeml, odeml.report.storage
result = odeml.load_result(sys.argv[1])
result.cost = 5.0
{moment} = lambda *_: os.kill(os.getpid(), 9)
result.save(sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", script, folder]).returncode == -9
    assert contents(folder) == before


@posix
@pytest.mark.parametrize(
    "flags", [["--solver", "ipopt", "--alpha", "0.5,0.1"], [], ["--method", "shooting", "--start", "data"]], ids=str
)
def test_ctrl_c_saves_the_best_fit_so_far_and_start_continues(cli, monkeypatch, request, flags):
    # A shell's background job inherits an ignored Ctrl-C.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    cli("example", "lotka_volterra")
    files, report, seen = ("lotka_volterra.odeml", "lotka_volterra.csv"), Monitor.report, []

    def press_ctrl_c(self, iteration, cost):
        seen.append(iteration)
        if len(seen) == 3:
            signal.raise_signal(signal.SIGINT)
        return report(self, iteration, cost)

    with monkeypatch.context() as patch:
        patch.setattr(Monitor, "report", press_ctrl_c)
        status, _, err = cli("fit", *files, *flags)
    assert status == 1
    assert max(seen[2:]) == seen[2], "no solver takes another step"
    assert "--start lotka_volterra-interrupted" in err
    assert not odeml.load_result("lotka_volterra-interrupted").converged
    status, out, _ = cli("fit", *files, *flags, "--start", "lotka_volterra-interrupted", "--json")
    assert status == 0
    assert json.loads(out)["parameters"]["a"]["value"] == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize("name", ["<script>alert(1)</script>", "=1+1", "$x_$", "[bold]"])
def test_a_name_is_shown_as_typed_and_never_interpreted(cli, name):
    Path("m.odeml").write_text(DECAY.replace("observe x", f'observe "{name}" = x'))
    data = pd.DataFrame(decay_data()).rename(columns={"x": name})
    pd.concat([data.assign(run=name), data.assign(run="b")]).to_csv("d.csv", index=False)
    assert name in cli("check", "m.odeml", "d.csv")[1]
    assert f"x[{name}]" in cli("fit", "m.odeml", "d.csv", "--group", "run", "-o", "fit")[1]
    page, result = Page(Path("fit/report.html").read_text(encoding="utf-8")), odeml.load_result("fit")
    for shown in page, Page(result._repr_html_() + result.model._repr_html_() + odeml.diagnose(result)._repr_html_()):
        assert name in shown.text
        assert "script" not in shown.tags
    label = result.plot().axes[0].yaxis.label
    assert (label.get_text().replace("\n", ""), label.get_parse_math()) == (name, False)
    assert pd.read_csv("fit/states.csv")["experiment"][0] == "'" * name.startswith("=") + name
    cli("simulate", "m.odeml", "--until", 1, "--dt", 0.1, "-o", "again.csv")
    assert Path("again.csv").read_text().startswith("t," + "'" * name.startswith("=") + name)
    assert cli("check", "m.odeml", "again.csv")[0] == 0


def test_the_report_is_one_file_with_the_verdict_first(result, tmp_path):
    result.save(tmp_path)
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert all(link.startswith("data:") for link in page.links)
    assert {"math", "mfrac"} <= page.tags
    parts = [
        "no check speaks against it",
        "Parameters",
        "Residuals over time",
        "Continuation path",
        "Correlations",
        "Equations",
    ]
    assert sorted(parts, key=page.text.index) == parts


def test_a_table_given_in_memory_is_kept_as_it_was_when_the_fit_began():
    data = {"t": np.arange(5.0), "x": np.array([4.0, 2.1, 0.9, 0.5, 0.25])}
    found = odeml.fit(odeml.parse(DECAY), data, method="shooting", start="data")
    data["x"][:] = 0
    text = "t,x\n0.0,4.0\n1.0,2.1\n2.0,0.9\n3.0,0.5\n4.0,0.25\n"
    for kept in pickle.loads(pickle.dumps(found)), found:
        assert kept.attachments == {"given-data.csv": text}
        assert {"name": "given-data.csv", "sha256": hashlib.sha256(text.encode()).hexdigest()} in kept.repeat["files"]
