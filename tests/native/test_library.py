"""The machine code is compiled once, only when it is needed, and writes only to what is its own."""

import copy
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import odeml
from odeml.native import library
from tests.support import DECAY


def test_checking_a_model_needs_no_compiler(tmp_path):
    (tmp_path / "m.odeml").write_text(DECAY + "\nat 1: x += 1")
    (tmp_path / "d.csv").write_text("t,x\n0,1\n2,3\n")
    for arguments in ["check", "m.odeml", "d.csv"], ["--help"]:
        command = [sys.executable, "-X", "importtime", "-m", "odeml", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=True)
        assert "llvmlite" not in done.stderr


@pytest.fixture
def places(tmp_path, monkeypatch):
    (tmp_path / "home").write_text("not a folder, so nothing can be written below it")
    monkeypatch.setattr(library, "user_cache_path", lambda *_, **__: tmp_path / "home" / "odeml")
    monkeypatch.setattr(library.tempfile, "gettempdir", lambda: str(tmp_path))
    return tmp_path


def test_without_a_writable_home_the_code_is_kept_elsewhere_and_checked(places):
    library._store("tape", b"code")
    assert library._cached("tape") == b"code"
    (file,) = places.glob("odeml-*/*.bin")
    file.write_bytes(file.read_bytes()[:-1])
    assert library._cached("tape") is None


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="Windows gives each user a temporary folder")
def test_no_code_is_taken_from_a_folder_that_others_can_write_to(places):
    library._store("tape", b"code")
    next(places.glob("odeml-*")).chmod(0o777)
    assert library._cached("tape") is None


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cache is moved by a variable of Linux's")
def test_the_first_run_compiles_and_says_so_and_the_second_does_not(tmp_path):
    (tmp_path / "m.odeml").write_text(DECAY)
    command = [sys.executable, "-m", "odeml", "simulate", tmp_path / "m.odeml", "--times", "1", "--set", "k=1,x=1"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "TMPDIR": str(tmp_path)}
    first, second = (subprocess.run(command, capture_output=True, text=True, env=environment) for _ in range(2))
    assert "compiling the integrator" in first.stderr
    assert (second.stderr, second.stdout) == ("", first.stdout)
    assert "0.367879" in second.stdout


def test_threads_can_fit_one_model_at_once():
    model = odeml.parse("param k in [0.5, 3]\nstate x, y in [-5, 5]\nx' = y\ny' = -k * x\nobserve x")
    tables = [
        odeml.simulate(model, until=40 * k, dt=0.25, noise=0.02, set={"k": k, "x": 2, "y": 0}) for k in (1, 2, 2.5)
    ]

    def height(table):
        return odeml.fit(model, table, jobs=1).log_likelihood

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(height, tables)) == pytest.approx(list(map(height, tables)))


@pytest.mark.parametrize("method", ["ukf", "enkf"])
def test_a_filter_is_not_copied_with_the_addresses_of_another(method):
    (kalman := odeml.Filter(odeml.parse(DECAY), method, noise=0.1)).step(0.1, {"x": 1.0})
    with pytest.raises(TypeError, match="cannot be copied"):
        copy.deepcopy(kalman)
