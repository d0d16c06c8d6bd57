"""Ctrl-C at any moment gives the best fit seen or, if there is none yet, says so."""

import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import odeml
from odeml.analysis.study.running import Study
from odeml.report.figures import style
from odeml.solvers.monitor import Monitor
from tests.support import DECAY, bundled, codes, decay_data, values

pytestmark = pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="it needs POSIX signals")


@pytest.fixture(autouse=True)
def ctrl_c_is_heard():
    """A shell's background job inherits an ignored Ctrl-C."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def press_at_look(monkeypatch, number):
    """Presses Ctrl-C when the fit looks for it for this time."""
    looks = iter(range(10**9))
    is_interrupted = Monitor.interrupted.fget

    def look(monitor):
        if next(looks) == number:
            signal.raise_signal(signal.SIGINT)
        return is_interrupted(monitor)

    monkeypatch.setattr(Monitor, "interrupted", property(look))


def interrupted_fit(monkeypatch, number, *arguments, **options):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as stop:
        press_at_look(patch, number)
        odeml.fit(*arguments, jobs=1, **options)
    return stop.value.result


@pytest.mark.parametrize(
    "options", [{}, {"method": "constrained"}, {"method": "shooting", "start": "data"}, {"alpha": [0.5, 0.1]}], ids=str
)
def test_a_start_is_never_given_for_a_fit(monkeypatch, options):
    results = [interrupted_fit(monkeypatch, n, odeml.parse(DECAY), decay_data(), **options) for n in (0, 1, 2, 5)]
    assert results[0] is None and results[-1] is not None
    for result in filter(None, results):
        assert not result.converged
        assert (values(result)["k"] == 1) == ("still their starts" in result.warnings[0].message)


def test_a_later_ctrl_c_never_gives_a_worse_fit(monkeypatch):
    model = bundled("lotka_volterra")
    sums = [interrupted_fit(monkeypatch, n, model, odeml.simulate(model)).rss for n in (3, 12, 25, 50, 100)]
    assert sums == pytest.approx(sorted(sums, reverse=True), rel=1e-4) and sums[-1] < sums[0]


def test_chaos_keeps_its_soft_fit(monkeypatch):
    model = bundled("lorenz63")
    data = odeml.simulate(model)
    assert interrupted_fit(monkeypatch, 15, model, data).rss < 0.2 * len(data) * data["x"].var()


@pytest.mark.parametrize("stated", ["", " ~ normal(s)\nparam s"])
def test_experiments_that_were_not_reached_are_named_and_going_on_keeps_the_doubt(monkeypatch, stated):
    data = pd.concat(pd.DataFrame(decay_data(8, seed=k)).assign(run=name) for k, name in enumerate("abc"))
    model = odeml.parse(DECAY.replace("[0, 5]", "[0, 5] per experiment").rstrip() + stated)
    result = interrupted_fit(monkeypatch, 20, model, data, group="run")
    assert list(values(result).values())[:3] == pytest.approx([0.7, 1, 1], rel=0.05)
    assert any("before it had fitted 'b'" in warning.message for warning in result.warnings)
    assert "search_unsure" not in codes(odeml.fit(model, data, group="run", start=result))
    bent = data.assign(x=data["x"] + np.sin(2 * data["t"]))
    assert {"search_unsure", "poor_fit"} <= set(codes(odeml.fit(model, bent, group="run", start=result)))


@pytest.fixture
def files():
    def write():
        Path("m.odeml").write_text(DECAY)
        pd.DataFrame(decay_data()).to_csv("d.csv", index=False)
        return "m.odeml", "d.csv"

    return write


def test_before_any_fit_nothing_is_saved(cli, files, monkeypatch):
    press_at_look(monkeypatch, 0)
    status, out, err = cli("fit", *files(), "-o", "fit")
    assert (status, out) == (1, "") and err.endswith("interrupted before any fit was found, so nothing is saved\n")
    assert sorted(path.name for path in Path().iterdir()) == ["d.csv", "m.odeml"]


def test_while_figures_are_drawn_the_rest_are_left_out(cli, files, monkeypatch):
    svg = style.svg
    monkeypatch.setattr(style, "svg", lambda figure: signal.raise_signal(signal.SIGINT) or svg(figure))
    assert cli("fit", *files(), "-o", "fit")[0] == 1
    assert odeml.load_result("fit").converged
    assert len(list(Path("fit").glob("*.svg"))) == 1 and Path("fit/report.html").exists()


def test_among_many_starts_the_best_that_has_finished_is_saved(cli, files, monkeypatch):
    append = Study._append

    def press_at_the_second(study, key, case, record):
        append(study, key, case, record)
        if case == 1:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Study, "_append", press_at_the_second)
    assert cli("fit", *files(), "--starts", "5", "--jobs", "1", "-o", "fit")[0] == 1
    result = odeml.load_result("fit")
    assert np.isclose(values(result)["k"], 0.7, rtol=0.02) and codes(result) == ["search_unsure"]
    assert len(Path("fit.starts.jsonl").read_text().splitlines()) == 2
