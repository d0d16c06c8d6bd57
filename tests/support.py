"""Models, data and comparisons that several test files use."""

import json
import re
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import odeml

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"

DECAY = "param k = 1 in [0, 5]\nstate x in [0, 10]\nx' = -k * x\nobserve x\n"


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the reference data {name} is not beside this checkout")
    return SHARED / name


def reference(name):
    return json.loads(shared("twin/reference.json").read_text())[name]


def bundled_text(name, settings=True):
    text = (ROOT / "models" / f"{name}.odeml").read_text(encoding="utf-8")
    return text if settings else re.sub(r"settings \{.*?\}", "", text, flags=re.DOTALL)


def bundled(name, settings=True):
    return odeml.parse(bundled_text(name, settings))


def retuned(monkeypatch, module, **thresholds):
    """Changes thresholds in the TUNING of a module of odeml, for one test."""
    module = import_module(f"odeml.{module}")
    monkeypatch.setattr(module, "TUNING", replace(module.TUNING, **thresholds))


def noise(shape, sd, seed=0):
    return np.random.default_rng(seed).normal(0, sd, shape)


def decay_data(n=41, sd=0.02, seed=0):
    """4 exp(-0.7 t) with noise."""
    t = np.linspace(0, 4, n)
    return {"t": t, "x": 4 * np.exp(-0.7 * t) + noise(n, sd, seed)}


def values(result):
    return result.parameters["value"].to_dict()


def codes(result):
    return [warning.code for warning in result.warnings]


def assert_recovers(result, truth, n_errors=3):
    assert result.converged, result.warnings
    for name, value in truth.items():
        found = result.parameters.loc[name]
        assert abs(found["value"] - value) <= n_errors * found["stderr"], (name, found["value"], found["stderr"])
