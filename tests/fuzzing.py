"""Seeded mutations of models, tables and PEtab files.

`python -m tests.fuzzing N [FIRST]` runs N of them, from the seed FIRST on, and times the slowest.
"""

import random
import re
import shutil
import sys
import tempfile
import time
import warnings
from pathlib import Path

import odeml
from odeml.api.fitting import read_task
from tests.data.decay import DECAY
from tests.data.test_exports import WHOLE
from tests.data.test_tables import FORMS, MODEL, dated
from tests.support import ROOT

PIECES = [
    *"()[]{}'\",;=~^*/+-#:.\n\t\r \0_<%eE0129",
    *(
        "..",
        "**",
        "1e999",
        "9^9^9",
        "-1",
        "inf",
        "nan",
        "(" * 70,
        "−",
        "²",
        "\ufeff",
        "\u2028",
        "٣",
        "9" * 400,
        "1,234",
    ),
    *(
        " for i in 1..9999 ",
        " step 0",
        "sum(",
        "if(",
        "(t - ",
        " in [",
        " log",
        " drift 1",
        " per experiment",
        " cyclic",
    ),
    *("param ", "state ", "let ", "const ", "next ", "observe ", "input ", "history ", "guess ", "settings {", "d/dt "),
    *("2024-13-45", "31/12/9999", "25:61", "0001-01-01T00:00+23:59", "sep=,\n", "x[1]", "t", "time"),
    *(
        "derive ",
        "dose ",
        "at ",
        "when ",
        " += ",
        " ~ ",
        " over ",
        " -> ",
        "start steady",
        "0 = ",
        " per ",
        "1.00:30:00",
    ),
]
MODELS = [path.read_bytes() for path in sorted((ROOT / "models").glob("*.odeml"))]
TABLES = [form.encode() if isinstance(form, str) else form for form in FORMS.values() if isinstance(form, str | bytes)]
EXPORTS, DECAYING = [form.encode() if isinstance(form, str) else form for form in WHOLE.values()], odeml.parse(DECAY)
MODELS += [
    text.encode()
    for page in sorted((ROOT / "docs").glob("*.md"))
    for text in re.findall(r"```odeml\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
]
PROBLEM = ROOT / "examples" / "receptor"
TABLES += [dated("2024-02-28", "1.3.2024 11:30", "3 Mar 2024").encode(), dated("11:30", "12:00", "1:00 PM").encode()]


def mutated(content, rng):
    for _ in range(rng.choice([1, 1, 2, 3, 6])):
        at, other = (rng.randrange(len(content) + 1) for _ in range(2))
        insert = rng.choice(
            [
                b"",
                rng.choice(PIECES).encode(),
                rng.choice(PIECES).encode(),
                rng.randbytes(1),
                content[other : other + 40],
            ]
        )
        content = content[:at] + insert + content[at + rng.choice([0, 0, 1, 3, 20]) :]
    return content


def _read_problem(rng, folder):
    shutil.copytree(PROBLEM, folder, dirs_exist_ok=True)
    file = rng.choice(sorted(folder.iterdir()))
    file.write_bytes(mutated(file.read_bytes(), rng))
    read_task(folder / "problem.yaml", None, {})


def _chosen(forms, rng):
    """Prefer text: a damaged archive is refused by its checksum, and takes a process to find that out."""
    content = rng.choice(forms)
    is_packed = content.startswith((b"PK", b"PAR1", b"MATLAB", b"\xd0\xcf"))
    return _chosen(forms, rng) if is_packed and rng.random() < 0.9 else content


def outcome(seed, path):
    """True for a result and False for an OdemlError. Anything else is raised."""
    rng, kind = random.Random(seed), seed % 20
    try:
        with warnings.catch_warnings(action="error"):
            if kind == 0:
                _read_problem(rng, path.with_name("problem"))
            elif kind < 8:
                path.write_bytes(mutated(rng.choice(MODELS), rng))
                odeml.load(path)
            else:
                forms, model = (TABLES, MODEL) if kind % 2 else (EXPORTS, DECAYING)
                path.write_bytes(mutated(_chosen(forms, rng), rng))
                read_task(model, path, {})
    except odeml.OdemlError:
        return False
    return True


if __name__ == "__main__":
    accepted, crashes, slowest = 0, 0, (0.0, 0)
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first := int([*sys.argv, 0][2]), first + int(sys.argv[1])):
            began = time.perf_counter()
            try:
                accepted += outcome(seed, Path(folder, "input"))
            except Exception as error:
                crashes += 1
                print(f"seed {seed}: {error!r:.150}", flush=True)
            slowest = max(slowest, (time.perf_counter() - began, seed))
    print(f"{accepted} accepted, {crashes} crashes; the slowest took {slowest[0]:.2f} s (seed {slowest[1]})")
    sys.exit(crashes > 0)
