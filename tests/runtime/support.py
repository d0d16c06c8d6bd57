"""Running a script as a user does, and watching the processes that it starts."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from tests.support import ROOT

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="processes are watched through /proc")


def wait_for(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("what the test waits for never happened")


def plant_modules(folder):
    """Put files in a folder that leave a file `imported` there if they are taken for modules."""
    for name in "random", "typing", "difflib", "signal", "numba", "loky", "pickle":
        (folder / f"{name}.py").write_text(f"open({str(folder / 'imported')!r}, 'a').write(__file__)")


def living(session):
    """List the processes of a session that have not ended."""
    found = []
    for file in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            state, _parent, _group, own_session = file.read_text().rpartition(")")[2].split()[:4]
            if int(own_session) == session and state != "Z":
                found.append(int(file.parent.name))
    return found


@contextmanager
def script(text, folder, *arguments, **variables):
    """Start a script in a session of its own, with `folder` as its current folder and not on its path."""
    # A test run in the background would pass on that Ctrl-C is ignored.
    text = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n" + text
    process = subprocess.Popen(
        [sys.executable, "-P", "-c", text, *map(str, arguments)],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT)} | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    with process:
        try:
            yield process
        finally:
            for process_id in living(process.pid):
                with suppress(ProcessLookupError):
                    os.kill(process_id, signal.SIGKILL)
