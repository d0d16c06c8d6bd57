"""`misfit` against its definition, and the naming of the estimator that finished a fit."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import odeml
from odeml.methods.dispatch import fit_task
from odeml.report.page import report_page
from tests.support import DECAY, ROOT, decay_data, noise

SAVED = ROOT / "tests" / "release" / "format1"


def misfit(measured, fitted):
    return np.sqrt(np.mean((measured - fitted) ** 2)) / np.std(measured)


def test_each_column_on_the_scale_of_its_noise():
    t = np.linspace(0, 4, 15)
    plain = 4 * np.exp(-0.7 * t) + noise(15, 0.1)
    logs = np.log(4) - 0.7 * t + noise(15, 0.1, seed=1)
    data = pd.DataFrame({"t": t, "x": plain, "y": np.exp(logs), "z": plain.astype(object), "level": 0.1})
    data.loc[3, "x"] = np.nan
    data.loc[12:, "z"] = "<0.6"
    model = DECAY + "observe y = x ~ lognormal(0.1)\nobserve z = x ~ normal(0.1)\nobserve level = k / 7 ~ normal(1)"
    result = odeml.fit(odeml.parse(model), data, method="shooting", start="data")

    curve = result.initial["value"]["x"] * np.exp(-result.parameters["value"]["k"] * t)
    right = {
        "x": misfit(np.delete(plain, 3), np.delete(curve, 3)),
        "y": misfit(logs, np.log(curve)),
        "z": misfit(plain[:12], curve[:12]),
    }
    assert result.misfit == pytest.approx(right | {"level": np.nan}, rel=1e-4, nan_ok=True)
    record = json.loads(result.to_json())
    assert record["misfit"] == result.misfit | {"level": None}
    assert record["details"]["error_bars"] == "plain"


def test_an_old_folder_of_several_experiments():
    old = odeml.load_result(SAVED / "experiments")
    measured = pd.read_csv(SAVED / "experiments" / "data.csv")["x"]
    assert old.misfit == pytest.approx({"x": np.sqrt(old.rss / len(measured)) / np.std(measured)})


def test_the_first_line_and_the_report_name_another_finisher():
    ordinary = odeml.load_result(SAVED / "analyses")
    assert repr(ordinary).splitlines()[0] == "model: the constrained fit converged"
    assert "finished by" not in report_page(ordinary, {}, [])
    shot = odeml.load_result(SAVED / "finished_by_shooting")
    assert shot.method == "constrained"
    assert repr(shot).splitlines()[0] == "model: the constrained fit converged (finished by shooting)"
    assert "<dd>constrained (finished by shooting)</dd>" in report_page(shot, {}, [])


def test_compare_names_each_finisher(monkeypatch):
    def fit(task, run):
        if task.options.method == "ukf":
            raise odeml.NumericalError("it diverged")
        result = fit_task(task.with_options(method="shooting"), run)
        if task.options.method == "shooting":
            return result
        return replace(result, method=task.options.method, details=result.details | {"finished_by": "shooting"})

    def printed_row(methods):
        comparison = odeml.compare(odeml.parse(DECAY), decay_data(), methods=methods, start="data")
        (row,) = (line.split() for line in repr(comparison).splitlines() if line.startswith("finished_by"))
        return row[1:]

    assert printed_row("constrained,shooting") == ["constrained", "shooting"]
    monkeypatch.setattr("odeml.analysis.comparison.fit_task", fit)
    assert printed_row("ukf,penalty,shooting") == ["-", "shooting", "shooting"]
    assert printed_row("ukf") == ["-"]
