"""What a command costs before and after its numerics: `python -m benchmarks.startup [--before OLDER_CHECKOUT]`.

All times are CPU seconds, with those of child processes. The first table sets `odeml fit` beside a SciPy script. The
second gives what the README's example costs more with an empty cache, beside compiling every unit with Numba: in the
older checkout if one is given, and else in this one. It needs a POSIX system.
"""

import argparse
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, header, row

DECAY = """\
param k in [0, 5]
state y in [0, 20]
y' = -k * y
observe y
"""
SCRIPT = """\
import numpy as np
import pandas as pd
from scipy.integrate import odeint
from scipy.optimize import curve_fit

def decay(t, k, y0):
    return odeint(lambda y, _: -k * y, y0, t)[:, 0]

data = pd.read_csv("decay.csv")
values, covariance = curve_fit(decay, data["t"], data["y"], p0=[1, 10])
print(values, np.sqrt(np.diag(covariance)))
"""
PLOT = """\
import matplotlib.pyplot as plt

plt.plot(data["t"], data["y"], "o", data["t"], decay(data["t"], *values))
plt.savefig("decay.png")
"""
FIT_DECAY = "-m odeml fit decay.odeml decay.csv"
README_EXAMPLE = ("-m odeml example lorenz63 --force", "-m odeml fit lorenz63.odeml lorenz63.csv -o fit")
BUILT = Path("odeml", "native", "built")


def cpu_seconds(folder: Path, source: Path, *commands: str, cache: Path | None = None) -> float:
    """Run Python with each of these command lines in a folder, with the odeml that lies in `source`."""
    # Installed packages have their bytecode, so this one may have it too.
    variables = {"PYTHONPATH": str(source), "PYTHONDONTWRITEBYTECODE": "", "MPLBACKEND": "agg"}
    # Matplotlib's list of fonts stays, when the cache is emptied. odeml's spare cache lies among the temporary files.
    variables |= {"MPLCONFIGDIR": str(folder / "matplotlib"), "TMPDIR": str(folder)}
    variables |= {"XDG_CACHE_HOME": str(cache or folder / "cache")}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    for command in commands:
        arguments = [sys.executable, *command.split()]
        done = subprocess.run(arguments, cwd=folder, env=os.environ | variables, capture_output=True, text=True)
        if done.returncode != 0:
            sys.exit(f"python {command} failed:\n{done.stderr}")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime - before.ru_utime + after.ru_stime - before.ru_stime


def medians(contenders: Mapping[str, Callable[[], float]], repeats: int) -> dict[str, float]:
    """Run them in turn, so that a change in the machine's load falls on all."""
    rounds = [{name: run() for name, run in contenders.items()} for _ in range(repeats)]
    return {name: statistics.median(seconds[name] for seconds in rounds) for name in contenders}


def copy_of(checkout: Path, target: Path) -> Path:
    """Copy the package and its models, without any code that an install has built."""
    for part in "odeml", "models":
        shutil.copytree(checkout / part, target / part, ignore=shutil.ignore_patterns(BUILT.name, "__pycache__"))
    subprocess.run([sys.executable, "-m", "compileall", "-q", target], check=True)
    return target


def installed_copy(folder: Path) -> Path:
    """Make what `pip install .` makes, by the program that the build hook runs."""
    installed = copy_of(ROOT, folder / "installed")
    seconds = cpu_seconds(folder, installed, f"-m odeml.native.prebuild {installed.relative_to(folder) / BUILT}")
    print(f"Compiling while odeml is installed takes {seconds:.3g} s.")
    return installed


def small_fit(folder: Path, installed: Path, repeats: int) -> None:
    times = np.arange(10.0)
    values = 10 * np.exp(-0.3 * times) + np.random.default_rng(0).normal(0, 0.1, len(times))
    np.savetxt(folder / "decay.csv", np.column_stack([times, values]), "%.4f", ",", header="t,y", comments="")
    (folder / "decay.odeml").write_text(DECAY)
    (folder / "script.py").write_text(SCRIPT)
    (folder / "plotting.py").write_text(SCRIPT + PLOT)
    header("A ten-point decay", ["command", "odeml", "script", "ratio (at most 2)"])
    for name, own, script in ("fit", FIT_DECAY, "script.py"), ("fit -o", f"{FIT_DECAY} -o decay", "plotting.py"):
        cpu_seconds(folder, installed, own, script)  # fills the caches
        contenders = {command: partial(cpu_seconds, folder, installed, command) for command in (own, script)}
        seconds = medians(contenders, repeats)
        row(name, seconds[own], seconds[script], seconds[own] / seconds[script])


def extra_seconds(folder: Path, source: Path, *commands: str) -> float:
    """Give what commands cost more with an empty cache than when they run again."""
    with tempfile.TemporaryDirectory(dir=folder) as cache:
        first = cpu_seconds(folder, source, *commands, cache=Path(cache))
        return first - cpu_seconds(folder, source, *commands, cache=Path(cache))


def first_run(folder: Path, installed: Path, before: Path | None, repeats: int) -> None:
    bare = copy_of(ROOT, folder / "bare")
    # Another processor finds no machine code under its key, and starts from the portable code.
    elsewhere = shutil.copytree(installed, folder / "elsewhere")
    for file in (elsewhere / BUILT).glob("*.bin"):
        file.unlink()
    (folder / "compile_all.py").write_text("from odeml.native.library import machine_code\nmachine_code()\n")
    yardstick = "every unit by Numba" + (", in the older checkout" if before else "")
    older = copy_of(before, folder / "before") if before else bare
    example_in = partial(extra_seconds, folder)
    contenders = {
        yardstick: partial(extra_seconds, folder, older, "compile_all.py"),
        "installed from a checkout, editable or not": partial(example_in, installed, *README_EXAMPLE),
        "a wheel built on another processor": partial(example_in, elsewhere, *README_EXAMPLE),
        "a checkout with no built code": partial(example_in, bare, *README_EXAMPLE),
    }
    seconds = medians(contenders, repeats)
    header("The README's example with an empty cache", ["odeml", "extra time", "ratio (installed: at most 0.25)"])
    for name, extra in seconds.items():
        row(name, extra, extra / seconds[yardstick])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--before", type=Path, help="an older checkout, whose compilation is the yardstick")
    parser.add_argument("--repeats", type=int, default=9, help="of the small fit")
    parser.add_argument("--first-runs", type=int, default=3, help="repeats of the second table; 0 leaves it out")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        installed = installed_copy(folder)
        small_fit(folder, installed, options.repeats)
        if options.first_runs:
            first_run(folder, installed, options.before, options.first_runs)


if __name__ == "__main__":
    main()
