"""Is the fit a solution, and does the model suit a short series?"""

import numpy as np
import pandas as pd
import pytest

import odeml
from tests.support import DECAY, codes, decay_data, noise, values


def message(result, code):
    return next(warning.message for warning in result.warnings if warning.code == code)


def test_a_soft_fit_is_no_solution_and_both_sums_are_given():
    data = decay_data(101)
    data["x"] = data["x"] + 0.3 * np.sin(5 * data["t"]) + 0.3
    result = odeml.fit(odeml.parse(DECAY), data, alpha=0.999, grid="radau", dt=0.1, jobs=1)
    solution = result.initial["value"].iloc[0] * np.exp(-values(result)["k"] * data["t"])
    assert result.check["rss"] == pytest.approx(np.sum((solution - data["x"]) ** 2), rel=1e-6)
    assert result.rss < result.check["rss"] and "not_a_solution" in codes(result)
    assert all(f"{rss:.6g}" in message(result, "not_a_solution") for rss in (result.rss, result.check["rss"]))
    drawn = [line for line in result.plot().axes[0].lines if "solution" in line.get_label()]
    assert np.interp(data["t"], *drawn[0].get_data()) == pytest.approx(solution, rel=0.01)


@pytest.mark.parametrize("method", ["penalty", "constrained", "shooting"])
def test_an_outlier_is_named_by_file_and_line(method, tmp_path):
    table = pd.DataFrame(decay_data(18))
    table.to_csv(tmp_path / "clean.csv", index=False)
    table.loc[11, "x"] += 0.5
    table.to_csv(tmp_path / "slip.csv", index=False)
    clean, slip = (odeml.fit(odeml.parse(DECAY), tmp_path / f"{n}.csv", method=method) for n in ("clean", "slip"))
    assert codes(clean) == [] and "slip.csv, line 13 " in message(slip, "outlier")


def test_replicates_show_a_lack_of_fit_in_five_times():
    t = np.repeat([0, 1, 2, 3, 4.0], 3)
    x = 4 * np.exp(-0.7 * t) + noise(15, 0.02)
    assert codes(odeml.fit(odeml.parse(DECAY), {"t": t, "x": x})) == []
    assert "poor_fit" in codes(odeml.fit(odeml.parse(DECAY), {"t": t, "x": x + 0.1 * (-1) ** t}))


def test_few_changes_of_sign_are_a_poor_fit():
    t = np.linspace(0, 4, 16)
    assert "poor_fit" in codes(odeml.fit(odeml.parse(DECAY), {"t": t, "x": 4 / (1 + 2 * t) + noise(16, 0.02)}))


def test_a_fit_no_better_than_a_constant_is_poor():
    t = np.linspace(0, 4, 8)
    assert "poor_fit" in codes(odeml.fit(odeml.parse(DECAY), {"t": t, "x": 2 + t + noise(8, 0.2)}))
