"""Equations of one shape are lowered once, and give what Pyomo's own expansion of each of them gives."""

import numpy as np
import pandas as pd
import pyomo.core as pyo
import pytest

import odeml
from odeml.compiler.lowering import Lowering
from odeml.compiler.program import Program
from odeml.estimators.compiled import CompiledFrame
from odeml.formulation.alike import alike_equations

RING = """
param k[1..4] = 0.5 in [0.1, 2]
param p = 1
state x[1..4] cyclic in [-0.5, 0.5]
state z
x[i]' = x[i-1] * (x[i+1] - x[i-2]) - k[i] * x[i] + p * sin(t)   for i in 1..4
z' = x[1] - z
observe x[1]
"""
MAP = RING.replace("x[i]' =", "next x[i] =").replace("z' =", "next z =")
CASES = {
    "even": (RING, {"alpha": 0.3, "dt": 1, "model_weight": {"x[2]": 7}}),
    "differences": (RING, {"alpha": 0.3, "dt": 1, "hermite": "difference"}),
    "logarithms": (RING.replace("[0.1, 2]", "[0.1, 2] log"), {"alpha": 0.3, "dt": 1}),
    "radau": (RING, {"alpha": 0.3, "dt": 4, "grid": "radau"}),
    "constrained": (RING, {"method": "constrained", "dt": 4}),
    "map": (MAP, {"alpha": 0.3}),
}


def formulated(text, options):
    data = pd.DataFrame({"t": np.arange(10.0), "x[1]": np.sin(np.arange(10)) / 3})
    return odeml.formulate(odeml.parse(text), data, start="data", **options)


def assert_compiles_to_its_expansion(m):
    program = Program(m)
    program.variables.write(np.random.default_rng(0).uniform(0.2, 1, program.n))
    x = program.variables.read()
    rows = [pyo.value(row.body) for row in m.component_data_objects(pyo.Constraint, active=True)]
    assert program.cost(x) == pytest.approx(pyo.value(m.objective), rel=1e-12)
    assert np.sort(program.constraints.values(x)) == pytest.approx(np.sort(rows), rel=1e-10)


@pytest.mark.parametrize(("text", "options"), CASES.values(), ids=CASES)
def test_the_copies_are_the_equations_of_their_states(text, options):
    assert_compiles_to_its_expansion(formulated(text, options).pyomo)


def test_changes_to_one_copy_hold():
    m = formulated(*CASES["even"]).pyomo
    m.cost["model", "x[1]"] = m.state[3, "x[2]"] ** 2
    m.log_scale[m.param["k[3]"]] = 1
    assert_compiles_to_its_expansion(m)
    m = formulated(*CASES["constrained"]).pyomo
    m.equations[2, "x[3]"].deactivate()
    assert_compiles_to_its_expansion(m)


def test_each_state_reports_its_own_model_error():
    frame = formulated(*CASES["even"])._method.frame
    compiled = CompiledFrame(frame)
    x = np.random.default_rng(0).uniform(0.2, 1, compiled.program.n)
    compiled.store(x)
    errors = compiled.on_grid(x, frame.model_errors.values())
    for column, families in zip(errors.T, frame.model_errors.values()):
        assert column == pytest.approx([pyo.value(own.rule(n)) for own in families for n in own.rows.members])


@pytest.mark.parametrize("case", ["even", "radau", "constrained"])
def test_a_larger_ring_reads_no_more_variables(case, monkeypatch):
    text, options = CASES[case]
    models = [formulated(text.replace("1..4", f"1..{size}"), options).pyomo for size in (4, 8)]
    read = []
    variable = Lowering._variable
    monkeypatch.setattr(Lowering, "_variable", lambda *arguments: read.append(0) or variable(*arguments))
    counts = []
    for m in models:
        read.clear()
        Program(m)
        counts.append(len(read))
    # Only the soft bounds of the four further parameters are new.
    assert counts[0] <= counts[1] <= counts[0] + 4


@pytest.mark.parametrize(
    ("first", "second", "is_alike"),
    [
        ("a * x - y", "b * y - x", True),
        ("a * x - y", "a * y - x", True),
        ("a * x - y", "a * x - y", False),
        ("a * x - y", "a * y - y", False),
        ("a * x - b", "a * y - a", False),
        ("2 * x - a", "3 * y - a", False),
        ("a * x(t - 1)", "a * y(t - 1)", False),
    ],
)
def test_only_a_renaming_makes_equations_alike(first, second, is_alike):
    text = f"param a = 1\nparam b = 1\nstate x\nstate y\nx' = {first}\ny' = {second}\nobserve u = x + a + b"
    assert bool(alike_equations(odeml.parse(text))) == is_alike
