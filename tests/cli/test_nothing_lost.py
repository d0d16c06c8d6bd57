"""Results and inputs survive closed pipes, odd folders, killed saves and slips of the hand."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import odeml

MODEL = 'param k in [0, 5]\nstate x\nx\' = -k * x\nobserve "Größe" = x\n'
DATA = {"t": np.arange(8), "Größe": 10 * np.exp(-0.2 * np.arange(8)) + 0.01 * (-1) ** np.arange(8)}
ODEML = [sys.executable, "-c", "from odeml.cli import main; main()"]


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    return odeml.fit(odeml.parse(MODEL), DATA, output=(folder := tmp_path_factory.mktemp("fit"))), folder


def test_a_closed_pipe_costs_neither_the_result_nor_the_data_that_it_holds(earlier, tmp_path):
    folder = shutil.copytree(earlier[1], tmp_path / "fit")
    reader, writer = os.pipe()
    os.close(reader)
    command = [*ODEML, "fit", "model.odeml", "given-data.csv", "--fix", "k=0.21", "-o", "."]
    before = folder.stat().st_ino
    assert subprocess.run(command, cwd=folder, stdout=writer, stderr=writer).returncode == 0
    os.close(writer)
    assert odeml.load_result(folder).parameters["value"]["k"] == 0.21
    assert folder.stat().st_ino == before
    assert (folder / "given-data.csv").read_bytes() == (earlier[1] / "given-data.csv").read_bytes()
    assert not list(folder.glob(".*"))


def test_a_mount_point_is_written_into(earlier, tmp_path, monkeypatch):
    monkeypatch.setattr(os.path, "ismount", lambda path: Path(path) == tmp_path)
    (tmp_path / "lost+found").mkdir()
    before = tmp_path.stat().st_ino
    earlier[0].save(tmp_path)
    assert (tmp_path.stat().st_ino, odeml.load_result(tmp_path).rss) == (before, earlier[0].rss)


def test_what_a_killed_save_left_is_cleared_or_finished(earlier, tmp_path):
    shutil.copytree(earlier[1], tmp_path / "fit" / ".odeml-ready")
    assert odeml.load_result(tmp_path / "fit").rss == earlier[0].rss
    for name in ".fit.999999999.new", "fit/.fit.999999999.new":
        (tmp_path / name).mkdir()
    earlier[0].save(tmp_path / "fit")
    assert not list(tmp_path.rglob(".*"))


def test_simulate_writes_over_no_input_says_what_it_replaces_and_redirects_utf8(tmp_path):
    (model := tmp_path / "m.odeml").write_text(MODEL + "x(0) = 1", encoding="utf-8")
    for files in {"output": model}, {"output": tmp_path / "a.csv", "truth": tmp_path / "a.csv"}:
        with pytest.raises(odeml.OptionError, match="this command also"):
            odeml.simulate(model, until=1, dt=1, **files)
    (tmp_path / "a.csv").touch()
    command = [*ODEML, "simulate", "m.odeml", "--until", "1", "--dt", "1", "--set", "k=1", "--truth", "a.csv"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp437"})
    assert done.stdout.decode().startswith("t,Größe")
    assert b"replaced a.csv" in done.stderr


def test_the_current_folder_may_hold_other_files(earlier, tmp_path, monkeypatch):
    (tmp_path / "raw").mkdir()
    (mine := tmp_path / "model.odeml").write_text("mine")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(odeml.OptionError, match="holds model.odeml"):
        earlier[0].save(".")
    before = (mine := mine.rename("raw/model.odeml").resolve()).stat().st_ino
    earlier[0].save(".")
    monkeypatch.chdir(tmp_path.parent)
    earlier[0].save(tmp_path)
    assert (mine.stat().st_ino, odeml.load_result(tmp_path).rss) == (before, earlier[0].rss)
