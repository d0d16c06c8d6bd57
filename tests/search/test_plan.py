"""The facts about a task, the plan that follows from them, and the plan in print."""

from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odeml
from odeml.api.fitting import read_task
from odeml.search.facts import Facts, facts_of, parts_to_search
from odeml.search.plan import When, plan_for
from odeml.search.strategies import STRATEGIES
from tests.support import DECAY, bundled, decay_data

EACH = DECAY.replace("in [0, 5]", "in [0, 5] per experiment")


def task_of(model, data, **options):
    return read_task(odeml.parse(model) if isinstance(model, str) else model, data, options)


def steps(model, data, **options):
    return [(step.solver, step.strategies[0]) for step in plan_for(facts_of(task_of(model, data, **options)))]


@pytest.fixture(scope="module")
def lorenz():
    return bundled("lorenz63"), odeml.simulate(bundled("lorenz63"))


def test_a_short_series_is_shot_at_and_soft_fits_wait_for_shots_to_fail():
    plan = plan_for(facts_of(task_of(DECAY, decay_data())))
    assert (plan[0].solver, plan[-1].solver, plan[-1].when) == ("shot", "shot", When.ALWAYS)
    assert {step.when for step in plan if step.solver == "soft"} == {When.NO_FIT}


def test_a_long_series_gets_soft_fits_first_and_shots_only_if_those_leave_doubt(lorenz):
    plan = plan_for(facts_of(task_of(*lorenz)))
    assert (plan[0].solver, plan[0].strategies[-1]) == ("soft", "data")
    assert "analogue" in plan[2].strategies and plan[2].after_each == ("repair",)
    assert When.ALWAYS not in {step.when for step in plan[1:]}


def test_a_chosen_grid_is_searched_by_soft_fits_alone(lorenz):
    assert {solver for solver, _ in steps(*lorenz, dt=0.01)} == {"soft"}
    assert {solver for solver, _ in steps(*lorenz, dt=0.01, method="constrained")} == {"soft", "shot"}


@pytest.mark.parametrize(
    ("options", "has_own_grid"),
    [
        ({}, False),
        ({"grid": "radau"}, False),
        ({"grid": "even"}, True),
        ({"hermite": "model"}, True),
        ({"alpha": 0.5}, True),
    ],
)
def test_which_options_choose_a_grid(options, has_own_grid):
    assert facts_of(task_of(DECAY, decay_data(), **options)).has_own_grid == has_own_grid


def test_only_one_free_run_of_a_flow_has_analogues():
    assert facts_of(task_of(DECAY, decay_data())).runs_freely
    assert not facts_of(task_of(DECAY.replace("-k * x", "sin(t) - k * x"), decay_data())).runs_freely
    assert not facts_of(task_of(DECAY, [decay_data(), decay_data()])).runs_freely


def test_events_rule_soft_fits_out():
    assert {solver for solver, _ in steps(DECAY + "at 2: x += 1", decay_data())} == {"shot"}


def test_a_delayed_observable_leaves_the_shots_on():
    model = DECAY.replace("observe x", "observe y = x - x(t - 0.5)\nx(0) = 4")
    assert steps(model, {"t": np.arange(1.0, 9), "y": -np.exp(-np.arange(8.0))})[0] == ("shot", "given")


def test_a_named_start_is_never_searched_around():
    assert {strategy for _, strategy in steps(DECAY, decay_data(), start="data")} == {"given", "best fit"}


@given(st.data())
def test_every_plan_begins_without_a_fit_and_names_strategies_that_exist(data):
    flags = {field.name: data.draw(st.booleans()) for field in fields(Facts) if field.name != "start"}
    flags["has_breaks"] |= not flags["can_be_soft"]
    flags["has_own_grid"] &= flags["can_be_soft"]
    plan = plan_for(Facts(start=data.draw(st.sampled_from(["auto", "guess", "earlier fit"])), **flags))
    assert plan[0].when in (When.ALWAYS, When.NO_FIT, When.POOR, When.NOT_FOLLOWED)
    for step in plan:
        assert {*step.strategies, *step.after_each} <= STRATEGIES[step.solver].keys()
        assert {"shot": flags["can_shoot"], "soft": flags["can_be_soft"], "nodes": flags["has_breaks"]}[step.solver]


def three_experiments():
    return pd.concat(pd.DataFrame(decay_data(6, seed=k)).assign(run=k, batch="ab"[k // 2]) for k in range(3))


@pytest.mark.parametrize(
    ("model", "options", "parts"),
    [
        (DECAY, {}, [[0, 1, 2]]),
        (EACH, {}, [[0], [1], [2]]),
        (DECAY, {"fix": {"k": 1}}, [[0], [1], [2]]),
        (EACH.replace("observe x", "param s\nobserve x ~ normal(s)"), {}, [[0], [1], [2]]),
        (EACH.replace("-k * x", "c - k * x\nparam c per batch"), {}, [[0, 1], [2]]),
        (EACH, {"start": "data"}, [[0, 1, 2]]),
    ],
)
def test_experiments_are_joined_by_the_free_parameters_of_their_signals(model, options, parts):
    assert parts_to_search(task_of(model, three_experiments(), group="run", **options)) == parts


def test_check_prints_the_plan(cli):
    Path("m.odeml").write_text(EACH + "at 2: x += 1")
    three_experiments().to_csv("d.csv", index=False)
    status, out, _ = cli("check", "m.odeml", "d.csv", "--group", "run")
    assert status == 0
    assert out[out.index("the search:") :].splitlines() == [
        "the search: the data spans few time scales and has few samples; the model jumps or switches",
        "the experiments fall into 3 parts that share no parameter, and each is searched alone",
        "step  solver  starts from  if      at most",
        "1     shot    given        always  once",
        "2     shot    draws        always  5% of the work",
        "3     shot    draws        always  100% of the work, or the time limit",
        "a step with several turns is skipped, or ends early, once the search is sure",
    ]
