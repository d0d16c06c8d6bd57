"""Experiments share their templates, and give what each gives when it is written by itself."""

import numpy as np
import pandas as pd
import pyomo.core as pyo
import pytest

import odeml
from odeml.api.tasks import read_task
from odeml.compiler.lowering import Lowering
from odeml.compiler.program import Program
from odeml.estimators.resolution import meshes_for
from odeml.formulation import radau
from odeml.formulation.arrays import expand_tables
from odeml.formulation.costs import with_constraints, with_penalty_cost
from tests.formulation.test_alike import assert_compiles_to_its_expansion

CHAIN = """
param k = 0.5 in [0.1, 2] log per experiment
param gain = 1 per experiment
param loss = 0.3
state a, b
a' = -k * a
b' = k * a - loss * b * (1 + t / 10)
a(0) = 1
b(0) = 0
observe y = gain * b
"""
PAIR = """
param k = 0.5 per experiment
param loss = 0.3
param gain = 1
state a, b
a' = -k * a * b
b' = -loss * b * a
observe y = gain * b
"""
TEXTS = {"chain": CHAIN, "alike equations": PAIR, "alike in all": PAIR.replace("0.5 per experiment", "0.5")}
WRITERS = {"constrained": with_constraints, "penalty": with_penalty_cost}


def frame_of(text, writer, n_experiments):
    """Write a model for experiments of different lengths, with no fit to find a mesh."""
    rows = [(f"e{e}", t, np.sin(e + t)) for e in range(n_experiments) for t in range(2 + e % 3)]
    data = pd.DataFrame(rows, columns=["run", "t", "y"])
    task = read_task(odeml.parse(text), data, {"group": "run", "alpha": 0.3})
    meshes = meshes_for(task, task.starts, 2, None, every_sample=True)
    return writer(radau.RadauFrame(task, task.options.cost, meshes, task.starts), 1.0)


def values_at_a_random_point(m):
    program = Program(m)
    x = np.random.default_rng(0).uniform(0.2, 1, program.n)
    return [program.cost(x), *program.cost_gradient(x), *np.sort(program.constraints.values(x))]


@pytest.mark.parametrize("writer", WRITERS.values(), ids=WRITERS)
@pytest.mark.parametrize("text", TEXTS.values(), ids=TEXTS)
def test_shared_templates_state_the_problem_of_separate_ones(text, writer, monkeypatch):
    shared = frame_of(text, writer, 4).pyomo
    monkeypatch.setattr(radau, "MOST_SHARING_ELEMENTS", 0)
    separate = frame_of(text, writer, 4).pyomo
    assert values_at_a_random_point(shared) == pytest.approx(values_at_a_random_point(separate), rel=1e-12)
    written = []
    for m in shared, separate:
        expand_tables(m)
        written.append({row.name: str(row.expr) for row in m.component_data_objects(pyo.Constraint)})
    assert written[0] == written[1]
    assert_compiles_to_its_expansion(shared)


def test_changes_to_one_experiment_hold():
    m = frame_of(CHAIN, with_constraints, 3).pyomo
    m.equations[5, "b"].deactivate()
    assert_compiles_to_its_expansion(m)
    m = frame_of(CHAIN, with_constraints, 3).pyomo
    del m.log_scale[m.param["k[e1]"]]
    assert_compiles_to_its_expansion(m)


@pytest.mark.parametrize("writer", WRITERS.values(), ids=WRITERS)
def test_more_experiments_are_not_lowered_more_often(writer, monkeypatch):
    batches = []
    batch = Lowering.batch
    monkeypatch.setattr(Lowering, "batch", lambda *arguments: batches.append(0) or batch(*arguments))
    counts = []
    for n_experiments in 2, 7:
        batches.clear()
        Program(frame_of(CHAIN.replace("in [0.1, 2] ", ""), writer, n_experiments).pyomo)
        counts.append(len(batches))
    assert counts[0] == counts[1]


@pytest.mark.parametrize("writer", WRITERS.values(), ids=WRITERS)
def test_each_experiment_keeps_its_own_section_of_the_border(writer):
    frame = frame_of(CHAIN, writer, 25)
    partition = Program(frame.pyomo).layout.partition
    assert partition.cuts[:-1].tolist() == [2 * piece.first for piece in frame.pieces]
    for number, slots in enumerate(frame.task.slots):
        assert partition.owners[slots].tolist() == [number, number, -1]
