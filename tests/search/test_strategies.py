"""What the strategies propose, and what the local solvers make of it, one part at a time."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import odeml
from odeml.api.fitting import read_task
from odeml.estimators.run import Run
from odeml.inference.verdict import Verdict, judge
from odeml.problem.start import Path, Start
from odeml.search.local.continuation import Attempt, Goal, followed
from odeml.search.local.shot import Shooter, ShotOrder
from odeml.search.local.soft import SoftRequest
from odeml.search.local.stage import COMPARED, SOFTEST
from odeml.search.loop import Search
from odeml.search.plan import Step
from odeml.search.starts import from_result
from odeml.search.strategies import STRATEGIES, repair
from tests.support import DECAY, bundled, decay_data, noise, retuned, values


def search_of(model, data, **options):
    model = odeml.parse(model) if isinstance(model, str) else model
    return Search(read_task(model, data, {"jobs": 1} | options), Run())


def proposed(search, solver, name, turns):
    return [request for turn in turns for request in STRATEGIES[solver][name](search, turn)]


@pytest.fixture(scope="module")
def lorenz():
    return bundled("lorenz63"), *odeml.simulate(bundled("lorenz63"), truth=True)


def test_draws_spread_over_the_bounds_and_keep_a_measured_state_near_its_data():
    draws = np.array([r.starts[0] for r in proposed(search_of(DECAY, decay_data()), "shot", "draws", [0] * 200)])
    rates, firsts = draws.T
    assert 0 <= rates.min() < 0.01 and 4.5 < rates.max() <= 5
    assert firsts == pytest.approx(4, abs=0.3) and len(set(firsts)) == 200


def test_restarts_follow_the_first_independent_shots_and_horizons_grow_only_where_the_data_swings(lorenz):
    search = search_of(DECAY, decay_data())
    search.follow((Step("shot", ("given",)),))
    assert {request.name for request in proposed(search, "shot", "draws", range(10))} == {"random start"}
    later = proposed(search, "shot", "draws", range(10, 210))
    assert sum(request.parent_cost == search.best.fit.cost for request in later) == pytest.approx(140, abs=20)
    swinging = proposed(search_of(*lorenz[:2]), "shot", "draws", range(200))
    assert sum(request.grows_horizon for request in swinging) == pytest.approx(100, abs=25)


def test_draws_get_spare_starts_and_more_steps_only_once_shots_have_failed():
    search = search_of(DECAY, decay_data())
    (first,) = proposed(search, "shot", "draws", [0])
    for _ in range(11):
        search.pool.add_failure("shot", first)
    (late,) = proposed(search, "shot", "draws", [11])
    assert [(len(request.starts), request.is_generous) for request in (first, late)] == [(1, False), (6, True)]


def test_nodes_start_from_the_data_then_at_random_and_then_hop_from_their_best():
    search = search_of(DECAY + "at 2: x += 0", decay_data(), nodes=3)
    search.follow((Step("nodes", ("draws",)),))
    assert [entry["start"] for entry in search.pool.log] == ["data"]
    assert search.best.fit.start.parameters == pytest.approx([0.7], rel=0.02)
    later = proposed(search, "nodes", "draws", range(1, 4))
    assert [request.name for request in later] == ["random simulation", "random simulation", "hop"]


def test_an_earlier_result_gives_the_values_that_are_neither_set_nor_fixed():
    model = odeml.parse(DECAY.replace("-k * x", "c - k * x") + "param c = 0.5 in [-1, 1]")
    earlier = odeml.fit(model, decay_data(), jobs=1)
    for options in {"set": {"c": 0.25}}, {"fix": {"c": 0.25}}:
        search = search_of(model, decay_data(), **options)
        assert from_result(search.task, search.grids, earlier).parameters.tolist() == [values(earlier)["k"], 0.25]


def test_a_suspect_attempt_is_stopped_where_attempts_are_compared_and_can_be_completed():
    search = search_of(DECAY.replace("= 1 in [0, 5]", "in [0.704, 5]"), decay_data())
    arguments = search.soft.fitter, search.data_start, search.scales, 0.2, SOFTEST
    stopped = followed(*arguments, Goal(stops_if_suspect=True))
    assert stopped.last.on_bound and stopped.last.stiffness == COMPARED
    assert followed(*arguments, Goal()).last.stiffness >= 1e6


@pytest.mark.parametrize(
    ("model_costs", "excess", "is_doubtful"),
    [
        ([2, 1], None, False),
        ([2, 9], None, True),
        ([2, 9], 0.1, False),
        ([2, 9], 0.5, True),
        ([2, 1], 0.5, False),
        ([2, 1], 2, True),
    ],
)
def test_a_rising_model_term_is_doubtful_until_an_integration_confirms_the_fit(model_costs, excess, is_doubtful):
    common = {"verdict": Verdict(), "on_bound": False, "excess": excess}
    stages = [
        SimpleNamespace(stiffness=COMPARED * 10**k, model_cost=cost, **common) for k, cost in enumerate(model_costs)
    ]
    assert Attempt(stages).is_doubtful == is_doubtful


def test_coarse_elements_are_refined_only_within_the_limit_on_unknowns(monkeypatch):
    t = np.linspace(0, 20, 200)
    search = search_of("param w in [1, 3]\nstate x\nx' = cos(w * t)\nobserve x", {"t": t, "x": np.sin(2 * t) / 2})
    assert search.soft.fitter.stage(search.data_start, search.scales, 4.0, COMPARED).finer_dt < 4
    retuned(monkeypatch, "search.local.stage", most_unknowns=5)
    assert search.soft.fitter.stage(search.data_start, search.scales, 4.0, COMPARED).finer_dt is None


@pytest.mark.parametrize(
    ("gains", "least_cost", "n_legs"),
    [
        ([5, 5, 5, 1e-4, 5], np.inf, 4),
        ([1e-4, 5, 5, 1e-4, 5], np.inf, 4),
        ([5, 5, 5, 1e-4, 5], 0.0, 2),
        ([5, 10, 10, 1, 5], 0.0, 4),
    ],
)
def test_a_shot_goes_on_while_it_gains_enough_to_near_the_best(gains, least_cost, n_legs):
    descent = SimpleNamespace(point=SimpleNamespace(cost=100.0), iterations=0)

    def run(*_):
        descent.point.cost -= gains[descent.iterations]
        descent.iterations += 1

    descent.run = run
    search = search_of(DECAY, decay_data())
    shooter = Shooter(search.task, search.shooting.weights, search.space.limits)
    shooter._go_in_legs(descent, ShotOrder([], least_cost, 100, np.inf, np.inf), lambda: True)
    assert descent.iterations == n_legs


def test_a_repair_mends_the_stretch_in_which_a_fit_of_chaos_has_gone_wrong(lorenz):
    model, data, truth = lorenz
    search = search_of(model, data)
    times = truth["t"].to_numpy()
    true_start = Start(np.array([10, 46, 2.67]), [Path(times, truth[["x", "y", "z"]].to_numpy())])
    search.offer(SoftRequest(name="given", start=true_start, stiffness=COMPARED))
    attempt = search.latest.attempt
    # The last third of the fit is moved to the other wing.
    is_late = data["t"].to_numpy() > times[2 * len(times) // 3]
    stage = attempt.stages[0]
    fitted = np.where(is_late[:, None], -stage.reading.fitted, stage.reading.fitted)
    path = stage.start.paths[0]
    flipped = np.where(path.times[:, None] > times[2 * len(times) // 3], path.states * [-1, -1, 1], path.states)
    spoiled = replace(stage, reading=replace(stage.reading, fitted=fitted))
    spoiled.start = Start(stage.start.parameters, [Path(path.times, flipped)])
    spoiled.verdict = judge(spoiled.reading)
    attempt.stages[:] = [spoiled]
    mended = next(repair.propose(search, 0)).start.paths[0]
    assert np.sqrt(np.mean((mended.at(times)[:, 0] - truth["x"]) ** 2)) < 0.1 * truth["x"].std()


@pytest.mark.parametrize("name", ["filter", "analogue"])
def test_a_filter_and_an_analogue_find_the_hidden_states_of_chaos(lorenz, name, monkeypatch):
    retuned(monkeypatch, "search.strategies.analogues", members=20, steps=500, most_trials=8)
    model, data, truth = lorenz
    search = search_of(model, data)
    search.follow((Step("soft", ("data",)),))
    (request,) = proposed(search, "soft", name, [0])
    hidden = request.start.paths[0].at(truth["t"].to_numpy())[:, 2]
    assert np.corrcoef(hidden, truth["z"])[0, 1] > 0.9


def test_precise_positions_give_the_velocity():
    t = np.linspace(0, 10, 2000)
    text = "param k in [0, 5]\nstate x, v\nx' = v\nv' = -k * x\nobserve x"
    (request,) = proposed(search_of(text, {"t": t, "x": np.sin(t) + noise(2000, 1e-4)}), "soft", "derivatives", [0])
    assert request.start.paths[0].at(t)[:, 1] == pytest.approx(np.cos(t), abs=0.1)
