"""Workers import nothing from the current folder, end with their parent, and never hold it up."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from odeml.runtime.parallel import Helpers, completed
from tests.runtime.sleeper import sleep
from tests.runtime.support import linux_only, living, plant_modules, script, wait_for

HELPERS = """
import os, sys, threading, time
from odeml.runtime.interrupts import first_interrupt_calls
from odeml.runtime.parallel import Helpers
from tests.runtime.sleeper import sleep

interrupted = threading.Event()
with first_interrupt_calls(interrupted.set), Helpers(sleep, 2, 2, interrupted.is_set) as helpers:
    helpers.call_up()
    while helpers.submit(0.01)() == os.getpid():
        pass
    results = [helpers.submit(1000) for _ in range(int(sys.argv[1]))]
    if sys.argv[2] == "wait":
        print([result() for result in results])
    while not os.path.exists("sleeping"):
        time.sleep(0.01)
"""
STUDY = """
from odeml.runtime.parallel import completed
from tests.runtime.sleeper import sleep

list(completed(sleep, [1000] * 4, jobs=2))
"""


@linux_only
@pytest.mark.parametrize(
    ("text", "signal_number"),
    [(HELPERS, "SIGKILL"), pytest.param(STUDY, "SIGTERM", marks=pytest.mark.slow)],
    ids=["helpers", "study"],
)
def test_workers_end_with_their_parent_and_import_nothing_beside_the_data(text, signal_number, tmp_path):
    plant_modules(tmp_path)
    with script(text, tmp_path, 2, "wait") as parent:
        wait_for((tmp_path / "sleeping").exists)
        parent.send_signal(getattr(signal, signal_number))
        wait_for(lambda: not living(parent.pid))
        assert parent.communicate() == ("", "")
    assert not (tmp_path / "imported").exists()


@linux_only
def test_after_ctrl_c_no_worker_is_waited_for(tmp_path):
    with script(HELPERS, tmp_path, 12, "wait") as parent:
        wait_for((tmp_path / "sleeping").exists)
        os.killpg(parent.pid, signal.SIGINT)
        assert parent.communicate(timeout=60) == (f"{[None] * 12}\n", "")
        assert parent.returncode == 0
        wait_for(lambda: not living(parent.pid))


@linux_only
def test_the_exit_does_not_wait_for_a_call_that_is_no_longer_wanted(tmp_path):
    with script(HELPERS, tmp_path, 1, "leave") as parent:
        assert parent.communicate(timeout=60) == ("", "")
        assert parent.returncode == 0
        wait_for(lambda: not living(parent.pid))


@pytest.mark.slow
@linux_only
def test_leaving_after_an_interrupt_kills_the_workers_and_later_helpers_get_new_ones():
    for _ in range(2):
        with Helpers(sleep, 2, 2, lambda: True) as helpers:
            helpers.call_up()
            worker = None
            while worker in (None, os.getpid()):
                result = helpers.submit(0)
                sleep(0.05)
                worker = result()
        with pytest.raises(ProcessLookupError):
            os.kill(worker, 0)


@pytest.mark.slow
def test_a_thread_that_gives_up_takes_no_workers_from_another():
    def give_up():
        with suppress(ZeroDivisionError), Helpers(sleep, 2, 2) as helpers:
            helpers.call_up()
            raise ZeroDivisionError

    results = completed(sleep, [0.1] * 6, jobs=2)
    found = [next(results)]
    with ThreadPoolExecutor(1) as pool:
        pool.submit(give_up).result()
    found += results
    assert [type(result) for _, result in found] == [int] * 6
