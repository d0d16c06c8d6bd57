"""A command imports no slow library that it does not use."""

import json

import odeml
from tests.runtime.support import script
from tests.support import DECAY

# Runs commands one after another, and notes which modules are there after each.
RUN_COMMANDS = """
import json, sys
from odeml.cli import main
found = {}
for command in sys.argv[1:]:
    try:
        main(command.split())
    except SystemExit as stop:
        assert not stop.code, command
    found[command] = list(sys.modules)
with open("modules.json", "w") as file:
    json.dump(found, file)

# What Pyomo was kept from importing is still there for those who use it through Pyomo.
from pyomo.common.dependencies import scipy
assert scipy.stats.norm.cdf(0) == 0.5
"""
NEVER = {"numba", "scipy.stats", "scipy.interpolate", "scipy.ndimage", "matplotlib.pyplot", "pyomo.environ"}
# In the order of their needs: each command, and the libraries that it is the first to use.
FIRST_TO_USE = {
    "--help": set(),
    "example": set(),
    "check m.odeml": {"numpy", "casadi", "lark"},
    "simulate m.odeml --times 1 --set k=1,x=1": {"pandas", "llvmlite"},
    "score m.odeml d.csv --set k=1,x=1": {"scipy"},
    "rank saved": set(),
    "predict saved --until 20": set(),
    "fit m.odeml d.csv": {"pyomo"},
    "fit m.odeml d.csv -o fit": {"matplotlib", "jinja2"},
}


def test_each_command_imports_only_what_it_uses(tmp_path):
    (tmp_path / "m.odeml").write_text(DECAY)
    (tmp_path / "d.csv").write_text("t,x\n0,1\n1,0.37\n2,0.13\n3,0.05\n4,0.02\n")
    odeml.fit(tmp_path / "m.odeml", tmp_path / "d.csv")._save(tmp_path / "saved", is_urgent=lambda: True)
    with script(RUN_COMMANDS, tmp_path, *FIRST_TO_USE) as run:
        _, errors = run.communicate(timeout=120)
        assert run.returncode == 0, errors
    found = json.loads((tmp_path / "modules.json").read_text())
    watched = NEVER.union(*FIRST_TO_USE.values())
    used = set()
    for command, libraries in FIRST_TO_USE.items():
        used |= libraries
        assert watched.intersection(found[command]) == used, command
