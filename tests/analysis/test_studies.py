"""Many fits: the same table wherever they run, and whatever is killed on the way."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import pandas as pd
import pytest

import odeml
from odeml.analysis.study.running import Study
from odeml.runtime.parallel import completed
from tests.runtime.support import wait_for
from tests.support import ROOT

MODEL = ROOT / "models" / "lotka_volterra.odeml"
STUDY = {
    "ways": "box,tube",
    "observe": ["hare,lynx"],
    "trajectories": 2,
    "guesses": 4,
    "solver": "lm",
    "alpha": "0.9,0.1,0.01",
    "max_iterations": 30,
}
FLAGS = [f"--{name.replace('_', '-')}={value[0] if name == 'observe' else value}" for name, value in STUDY.items()]


@pytest.fixture(scope="module")
def serial():
    return odeml.basin(MODEL, jobs=1, **STUDY)


def assert_same(analysis, serial):
    pd.testing.assert_frame_equal(analysis.table, serial.table)
    pd.testing.assert_frame_equal(analysis.tables["fits"], serial.tables["fits"])


@contextmanager
def running(*arguments):
    process = subprocess.Popen(
        [sys.executable, "-m", *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def n_lines(path):
    return path.read_bytes().count(b"\n") if path.exists() else 0


def test_rates_and_their_binomial_errors(serial):
    fits = serial.tables["fits"].loc["box"]
    rate = (fits["states"] <= fits["noise variance"] / 4).mean()
    found = serial.table.loc["box"].iloc[0]
    assert (found["fits"], found["states"], found["states stderr"]) == pytest.approx(
        (8, 100 * rate, 100 * (rate * (1 - rate) / 8) ** 0.5)
    )
    assert len(serial.plot().axes) == 4


def test_local_processes(serial):
    assert_same(odeml.basin(MODEL, jobs=2, **STUDY), serial)


def test_a_killed_study_resumes(serial, tmp_path):
    log = tmp_path / "basin.log.jsonl"
    with running("odeml", "basin", MODEL, *FLAGS, "--jobs=1", "-o", tmp_path):
        wait_for(lambda: n_lines(log) >= 3)
    done = log.read_bytes()
    assert n_lines(log) < 16
    log.write_bytes(done + b'{"key": "cut sh')
    assert_same(odeml.basin(MODEL, jobs=1, output=tmp_path, **STUDY), serial)
    assert log.read_bytes().startswith(done)
    assert n_lines(log) == 17, "no fit is done twice"


@pytest.mark.slow
def test_a_dask_cluster_even_if_a_worker_is_killed(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    contact, log = tmp_path / "scheduler.json", tmp_path / "study" / "basin.log.jsonl"
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", contact
    with ExitStack() as stack:
        stack.enter_context(running("dask", "scheduler", "--port", 0, *local))
        workers = [
            stack.enter_context(
                running("dask", "worker", "--no-nanny", "--nthreads", 1, "--local-directory", tmp_path, *local)
            )
            for _ in range(2)
        ]
        with distributed.Client(scheduler_file=str(contact), timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address
        assert_same(odeml.basin(MODEL, scheduler=address, **STUDY), serial)
        study = stack.enter_context(running("odeml", "basin", MODEL, *FLAGS, "--scheduler", address, "-o", log.parent))
        wait_for(lambda: n_lines(log) >= 1)
        workers[0].kill()
        assert study.wait(120) == 0
    assert n_lines(log) == 16
    assert_same(odeml.basin(MODEL, output=log.parent, **STUDY), serial)


def test_a_failed_fit_is_recorded_and_stops_nothing():
    def inverse(_, number):
        return {"value": 1 / number}

    records = Study(jobs=1).run(inverse, None, [2, 0, 4])
    assert records == [{"value": 0.5}, {"error": "ZeroDivisionError: division by zero"}, {"value": 0.25}]


def test_a_process_that_dies_costs_only_its_own_fit():
    found = dict(completed(lambda number: os._exit(1) if number == 1 else number, range(4), jobs=2))
    assert [found[k] for k in (0, 2, 3)] == [0, 2, 3]
    assert "died" in str(found[1])


SHORTAGES = [
    MemoryError(),
    MemoryError("IPOPT ran out of memory"),
    RuntimeError("Error in Function::call: std::bad_alloc"),
    RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"),
    OSError(12, "Cannot allocate memory"),
    RuntimeError("the process that ran this fit died, perhaps for lack of memory"),
]


@pytest.mark.parametrize("shortage", SHORTAGES, ids=repr)
def test_a_fit_that_lacks_memory_is_tried_again_and_not_logged(shortage, tmp_path):
    tries = []

    def work(_, case):
        tries.append(case)
        if case == "wrong":
            raise odeml.NumericalError("the state 'memory' overflows")
        if tries.count(case) <= {"once": 1, "twice": 2}[case]:
            raise shortage
        return {"value": case}

    study = Study(jobs=1, log=tmp_path / "log")
    cases = ["once", "twice", "wrong"]
    once, twice, wrong = study.run(work, None, cases)
    assert once == {"value": "once"}
    assert twice == {"error": f"{type(shortage).__name__}: {shortage}"}
    assert n_lines(study.log) == 2
    assert study.run(work, None, cases) == [once, {"value": "twice"}, wrong]
    assert tries == ["once", "once", "twice", "twice", "wrong", "twice"]


@pytest.mark.parametrize("shortage", SHORTAGES, ids=repr)
def test_a_lack_of_memory_that_an_earlier_release_logged_is_tried_again(shortage, tmp_path):
    def work(_, case):
        return {"value": case}

    study = Study(jobs=1, log=tmp_path / "log")
    study.run(work, None, [7])
    entry = json.loads(study.log.read_text())
    entry["record"] = {"error": f"{type(shortage).__name__}: {shortage}"}
    study.log.write_text(json.dumps(entry) + "\n")
    assert study.run(work, None, [7]) == [{"value": 7}]


def test_a_fit_that_lacked_memory_in_a_worker_has_no_other_beside_it_the_second_time(tmp_path):
    def work(number):
        events = tmp_path / "events"
        with events.open("a") as file:
            print(f"begin{number}", file=file)
        if number == 1 and events.read_text().count("begin1") == 1:
            raise MemoryError
        time.sleep(0.05)
        with events.open("a") as file:
            print(f"end{number}", file=file)
        return number

    assert dict(completed(work, range(8), jobs=2)) == {number: number for number in range(8)}
    events = (tmp_path / "events").read_text().split()
    *earlier, last = events[: events.index("end1")]
    assert last == "begin1"
    unfinished = [event for event in earlier if "begin" in event and event.replace("begin", "end") not in earlier]
    assert unfinished == ["begin1"]


@pytest.mark.slow
def test_a_fit_that_kills_its_worker_is_repeated_by_the_next_run_without_killing_the_study(tmp_path):
    def work(_, number):
        if number == 1 and not (tmp_path / "more memory").exists():
            os._exit(1)
        return {"value": number}

    study = Study(jobs=2, log=tmp_path / "log")
    for _ in range(2):
        assert "died" in study.run(work, None, [0, 1])[1]["error"]
        assert n_lines(study.log) == 1
    (tmp_path / "more memory").touch()
    assert study.run(work, None, [0, 1]) == [{"value": 0}, {"value": 1}]


def test_a_convergence_diagram():
    analysis = odeml.basin(MODEL, diagram="a,c", radius=2, points=5, noise=0.01, method="shooting", jobs=1)
    # Starts below zero are outside the bounds, so they fail.
    assert analysis.table["mu"].iloc[[0, -1]].tolist() == [
        1,
        pytest.approx(analysis.tables["starts"]["success"].mean()),
    ]
    assert analysis.table["mu"].iloc[-1] <= 11 / 13
    assert analysis.notes[0].startswith("r100 = ")
    assert len(analysis.plot().axes) == 3
