"""The machine code is compiled once, only when it is needed, from the package that is running, and can be stopped."""

import copy
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

import odeml
from odeml.api import fitting
from odeml.native import compiling, library, prebuilt
from odeml.runtime import cache
from odeml.solvers import monitor
from tests.native.staging import staged_package
from tests.runtime.support import linux_only, living, plant_modules, script, wait_for
from tests.support import DECAY, ROOT

# Stands in for Numba's work. It notes each unit in the folder STAGE, and ends once that holds the file `go`.
FAKE_BUILD = """
import os, pathlib, random, time

def portable_code(entry_module):
    stage = pathlib.Path(os.environ["STAGE"])
    with open(stage / "begun", "a") as file:
        print(entry_module, file=file)
    while not (stage / "go").exists():
        time.sleep(0.01)
    if (stage / "fail").exists():
        raise ImportError("no numba")
    return __file__.encode()
"""
LOAD = """
import sys
from odeml.native.library import machine_code
try:
    print(machine_code()["tape"].decode())
except KeyboardInterrupt:
    sys.exit(130)
"""
# The command line, as if the install had built no code.
WITHOUT_PREBUILT_CODE = """
from odeml.cli import main
from odeml.native import prebuilt
prebuilt.FOLDER /= "nowhere"
main()
"""


@pytest.fixture
def stage(tmp_path):
    """A folder with an `installed` copy of odeml that only pretends to compile, and a folder of `data`."""
    staged_package(tmp_path / "installed", build=FAKE_BUILD, optimise="object_code = bytes")
    (tmp_path / "data").mkdir()
    return tmp_path


def first_run(stage):
    places = {"PYTHONPATH": stage / "installed", "XDG_CACHE_HOME": stage, "TMPDIR": stage, "STAGE": stage}
    return script(LOAD, stage / "data", **{name: str(place) for name, place in places.items()})


def test_checking_a_model_needs_no_compiler_and_imports_nothing_beside_the_data(tmp_path):
    (tmp_path / "m.odeml").write_text(DECAY + "\nat 1: x += 1")
    (tmp_path / "d.csv").write_text("t,x\n0,1\n2,3\n")
    plant_modules(tmp_path)
    for arguments in ["check", "m.odeml", "d.csv"], ["--help"]:
        command = [sys.executable, "-X", "importtime", "-m", "odeml", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=True)
        assert "llvmlite" not in done.stderr
    assert not (tmp_path / "imported").exists()


@linux_only
def test_two_first_runs_compile_once_and_nothing_from_the_current_folder(stage):
    plant_modules(stage / "data")
    shutil.copytree(stage / "installed" / "odeml", stage / "data" / "odeml")
    with first_run(stage) as first:
        assert "compiling the integrator" in first.stderr.readline()
        with first_run(stage) as second:
            assert "waiting for another process" in second.stderr.readline()
            (stage / "go").touch()
            expected = (f"{stage / 'installed/odeml/native/build.py'}\n", "")
            assert first.communicate(timeout=60) == second.communicate(timeout=60) == expected
    assert sorted((stage / "begun").read_text().split()) == sorted(library.UNITS.values())
    assert not (stage / "data" / "imported").exists()


def test_the_package_that_runs_is_compiled_though_the_path_finds_another(stage, monkeypatch):
    plant_modules(stage / "data")
    monkeypatch.chdir(stage / "data")
    monkeypatch.setattr(compiling, "n_cores", lambda: 1)
    monkeypatch.setattr(sys, "path", ["", ".", str(stage / "data"), str(ROOT), *sys.path])
    monkeypatch.setattr(compiling, "PROGRAM", stage / "installed/odeml/native/launch.py")
    monkeypatch.setenv("STAGE", str(stage))
    (stage / "go").touch()
    found = {}
    compiling.compile_units({"tape": "any"}, found.__setitem__)
    assert found["tape"].machine_code == bytes(stage / "installed/odeml/native/build.py")
    assert not (stage / "data" / "imported").exists()
    (stage / "fail").touch()
    with pytest.raises(odeml.OdemlError, match="could not be compiled; .*: ImportError: no numba"):
        compiling.compile_units({"tape": "any"}, found.__setitem__)


@linux_only
def test_ctrl_c_ends_a_compilation_without_a_word(stage):
    with first_run(stage) as run:
        run.stderr.readline()
        wait_for((stage / "begun").exists)
        os.killpg(run.pid, signal.SIGINT)
        assert run.communicate(timeout=60) == ("", "")
        assert run.returncode == 130
        assert not living(run.pid)


@linux_only
def test_a_run_that_is_killed_takes_its_compilers_along_and_blocks_no_other(stage):
    with first_run(stage) as first:
        wait_for((stage / "begun").exists)
        with first_run(stage) as second:
            assert "waiting" in second.stderr.readline()
            first.kill()
            assert "compiling" in second.stderr.readline()
        wait_for(lambda: not living(first.pid))


def test_threads_compile_once_even_with_nowhere_to_keep_the_code(tmp_path, monkeypatch):
    compiled = []

    def compile_units(units, keep, portable_codes):
        compiled.extend(units)
        time.sleep(0.05)
        for unit in units:
            keep(unit, compiling.Compiled(b"", b"code"))

    monkeypatch.setattr(cache, "_folders", lambda: [])
    monkeypatch.setattr(prebuilt, "FOLDER", tmp_path)
    monkeypatch.setattr(library, "_code", {})
    monkeypatch.setattr(library, "compile_units", compile_units)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: library.machine_code()["tape"], range(4))) == [b"code"] * 4
    assert compiled == list(library.UNITS)


def test_a_time_limit_does_not_count_the_compilation(monkeypatch):
    clock = SimpleNamespace(now=0.0)

    def compile_for_an_hour():
        clock.now += 3600

    monkeypatch.setattr(fitting, "machine_code", compile_for_an_hour)
    for module in fitting, monitor:
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock.now))
    data = {"t": [0, 1, 2, 3], "x": [1, 0.37, 0.13, 0.05]}
    assert odeml.fit(odeml.parse(DECAY), data, time_limit=600).converged
    assert clock.now >= 3600


@pytest.mark.slow
@linux_only
def test_ctrl_c_ends_the_compilation_of_a_first_fit(tmp_path):
    (tmp_path / "m.odeml").write_text(DECAY)
    (tmp_path / "d.csv").write_text("t,x\n0,1\n1,0.37\n2,0.13\n3,0.05\n")
    places = {"XDG_CACHE_HOME": str(tmp_path), "TMPDIR": str(tmp_path)}
    with script(WITHOUT_PREBUILT_CODE, tmp_path, "fit", "m.odeml", "d.csv", **places) as run:
        assert any("compiling the integrator" in line for line in run.stderr)
        wait_for(lambda: len(living(run.pid)) > 1)
        os.killpg(run.pid, signal.SIGINT)
        assert run.communicate(timeout=60) == ("", "")
        assert run.returncode == 130
        assert not living(run.pid)
    assert not list(tmp_path.glob("odeml/stepper-*"))


@pytest.mark.slow
@linux_only
def test_a_run_compiles_only_what_it_calls_and_says_so_and_the_next_does_not(tmp_path):
    (tmp_path / "m.odeml").write_text(DECAY)
    plant_modules(tmp_path)
    arguments = ["simulate", "m.odeml", "--times", "1", "--set", "k=1,x=1"]

    def simulate():
        places = {"XDG_CACHE_HOME": str(tmp_path), "TMPDIR": str(tmp_path)}
        with script(WITHOUT_PREBUILT_CODE, tmp_path, *arguments, **places) as run:
            return run.communicate(timeout=600)

    table, messages = simulate()
    assert "compiling the integrator" in messages
    assert "0.367879" in table
    assert simulate() == (table, "")
    # A decay is solved exactly, with no stepper.
    assert {file.name.partition("-")[0] for file in tmp_path.glob("odeml/*.bin")} == {"grammar", "walk"}
    assert not (tmp_path / "imported").exists()


@pytest.mark.parametrize("method", ["ukf", "enkf"])
def test_a_filter_is_not_copied_with_the_addresses_of_another(method):
    (kalman := odeml.Filter(odeml.parse(DECAY), method, noise=0.1)).step(0.1, {"x": 1.0})
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.deepcopy(kalman)
