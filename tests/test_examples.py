"""The scripts that redraw the papers, at their reduced sizes."""

import subprocess
import sys

import pytest

from tests.support import ROOT


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("paper_*.py")), ids=lambda script: script.stem)
def test_a_script_draws_its_figures(script, tmp_path):
    subprocess.run([sys.executable, script, "-o", tmp_path], check=True)
    assert len(list(tmp_path.rglob("*.png"))) >= 2
