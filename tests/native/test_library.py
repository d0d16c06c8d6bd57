"""The machine code is compiled once, only when it is needed, from the package that is running, and can be stopped."""

import copy
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import odeml
from odeml.native import cache, compiling, library
from tests.runtime.support import linux_only, living, plant_modules, script, wait_for
from tests.support import DECAY, ROOT

# Stands in for Numba's work. It notes each unit in the folder STAGE, and ends once that holds the file `go`.
FAKE_BUILD = """
import os, pathlib, random, time

def object_code(entry_module):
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


@pytest.fixture
def stage(tmp_path):
    """A folder with an `installed` copy of odeml that only pretends to compile, and a folder of `data`."""
    package = tmp_path / "installed" / "odeml"
    for part in "native", "runtime":
        shutil.copytree(ROOT / "odeml" / part, package / part)
    for file in "__init__.py", "errors.py":
        shutil.copy(ROOT / "odeml" / file, package)
    (package / "native" / "build.py").write_text(FAKE_BUILD)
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
    assert found == {"tape": bytes(stage / "installed/odeml/native/build.py")}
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


def test_threads_compile_once_even_with_nowhere_to_keep_the_code(monkeypatch):
    compiled = []

    def compile_units(units, keep):
        compiled.extend(units)
        time.sleep(0.05)
        for unit in units:
            keep(unit, b"code")

    monkeypatch.setattr(cache, "_folders", lambda: [])
    monkeypatch.setattr(library, "_code", {})
    monkeypatch.setattr(library, "compile_units", compile_units)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: library.machine_code()["tape"], range(4))) == [b"code"] * 4
    assert compiled == list(library.UNITS)


@pytest.mark.slow
@linux_only
def test_ctrl_c_ends_the_compilation_of_a_first_fit(tmp_path):
    (tmp_path / "m.odeml").write_text(DECAY)
    (tmp_path / "d.csv").write_text("t,x\n0,1\n1,0.37\n2,0.13\n3,0.05\n")
    text = "from odeml.cli import main; main(['fit', 'm.odeml', 'd.csv'])"
    with script(text, tmp_path, XDG_CACHE_HOME=str(tmp_path), TMPDIR=str(tmp_path)) as run:
        assert any("compiling the integrator" in line for line in run.stderr)
        wait_for(lambda: len(living(run.pid)) > 1)
        os.killpg(run.pid, signal.SIGINT)
        assert run.communicate(timeout=60) == ("", "")
        assert run.returncode == 130
        assert not living(run.pid)
    assert not list(tmp_path.glob("odeml/stepper-*"))


@pytest.mark.slow
@linux_only
def test_a_run_compiles_what_the_cache_lacks_and_says_so_and_the_next_does_not(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    for unit, code in library.machine_code().items():
        if unit != "tape":
            cache.store(f"{unit}-{cache.key_of(library.UNITS[unit])}.bin", code)
    (tmp_path / "m.odeml").write_text(DECAY)
    plant_modules(tmp_path)
    command = [sys.executable, "-m", "odeml", "simulate", "m.odeml", "--times", "1", "--set", "k=1,x=1"]
    first, second = (subprocess.run(command, capture_output=True, text=True, cwd=tmp_path) for _ in range(2))
    assert "compiling the integrator" in first.stderr
    assert (second.stderr, second.stdout) == ("", first.stdout)
    assert "0.367879" in second.stdout
    assert not (tmp_path / "imported").exists()


@pytest.mark.parametrize("method", ["ukf", "enkf"])
def test_a_filter_is_not_copied_with_the_addresses_of_another(method):
    (kalman := odeml.Filter(odeml.parse(DECAY), method, noise=0.1)).step(0.1, {"x": 1.0})
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.deepcopy(kalman)
