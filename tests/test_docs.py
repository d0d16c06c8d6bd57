"""The manual's examples run, and print what it says."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import odeml
from odeml.cli.flags import FLAGS
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, *kinds):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    return [(kind, text) for kind, text in found if kind in kinds]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in ("tutorial", "uncertainty")))
        for page in PAGES
        if blocks(page, "odeml", "console", "python")
    ],
)
def test_examples(cli, page):
    """A model or a table whose first line names a file is saved.

    The lines after a command must start lines of its output.
    """
    shutil.copy(ROOT / "examples" / "data" / "culture.csv", ".")
    shutil.copytree(ROOT / "examples" / "receptor", "receptor")
    names = {}
    for kind, text in blocks(page, "odeml", "csv", "console", "python"):
        if kind == "csv":
            Path(text.split()[1]).write_text(text, encoding="utf-8")
        elif kind == "odeml":
            assert odeml.parse(text).states
            if name := re.match(r"# (\w+\.odeml)\n", text):
                Path(name[1]).write_text(text, encoding="utf-8")
        elif kind == "python":
            exec(text, names)
        for command, *shown in (part.splitlines() for part in text.split("$ ")[1:] if kind == "console"):
            status, out, err = cli(*shlex.split(command)[1:])
            assert status == 0, err
            for line in shown:
                assert any(printed.startswith(line) for printed in (out + err).splitlines()), (line, out, err)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[#)]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_option_and_public_name_is_documented():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [name for name in FLAGS if f"--{name.replace('_', '-')}" not in text] == []
    assert [
        name for name in odeml.__all__ if name not in (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    ] == []


@pytest.fixture
def checkout(tmp_path):
    subprocess.run(["git", "clone", "--quiet", ROOT, tmp_path / "odeml"], check=True)
    return tmp_path / "odeml"


@pytest.mark.slow
def test_the_readme_sets_a_fresh_checkout_up(checkout, tmp_path):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    # One quick test is enough to show that `make test` sets up and runs.
    environment = os.environ | {
        "PATH": f"{tmp_path / 'env' / 'bin'}:{os.environ['PATH']}",
        "PYTEST_ADDOPTS": "-k test_closed_form",
    }
    for _, commands in blocks(PAGES[0], "sh"):
        subprocess.run(["sh", "-e", "-c", commands], cwd=checkout, env=environment, check=True)
    assert (checkout / "demo" / "fit" / "report.html").exists()
    assert list((checkout / "odeml" / "native" / "built").glob("stepper-*.bin"))


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout(checkout, tmp_path, source):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    programs, package = tmp_path / "env" / "bin", f"git+{checkout.as_uri()}"
    if source == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, checkout], check=True)
        package = next(tmp_path.glob("*.whl"))
    subprocess.run([programs / "pip", "install", "--quiet", "--no-compile", package], check=True)
    shutil.rmtree(checkout)
    empty_cache = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "TMPDIR": str(tmp_path), "PYTHONPATH": ""}
    for command in "example sir", "fit sir.odeml sir.csv -o fit":
        arguments = [programs / "odeml", *command.split()]
        done = subprocess.run(arguments, cwd=tmp_path, env=empty_cache, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert "compiling" not in done.stderr
    assert (tmp_path / "fit" / "report.html").exists()


@pytest.mark.slow
def test_a_wheel_is_built_though_the_numerics_cannot_be_compiled(checkout, tmp_path):
    (checkout / "odeml" / "native" / "build.py").write_text("raise ImportError('no numba')")
    command = [sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, checkout]
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, check=True)
    assert "no numba" in done.stdout
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "odeml/native/library.py" in wheel.namelist()
        assert not [name for name in wheel.namelist() if "/built/" in name]
