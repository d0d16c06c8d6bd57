"""The pool, the choice of the answer and the stopping rule, on made-up fits."""

from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from odeml.search.fits import LocalFit, Request
from odeml.search.local.soft import SoftFit
from odeml.search.plan import When
from odeml.search.pool import Pool
from odeml.search.stopping import StoppingRule


class Solved(LocalFit):
    kind = "shot"
    cost = reading = start = is_poor = misfit = None

    def __init__(self, cost, is_poor=False, misfit=0.05):
        self.cost = cost
        self.is_poor = is_poor
        self.misfit = misfit


class Soft(SoftFit):
    """`integrated` is the cost of the solution from its values."""

    cost = rank = is_poor = is_doubtful = misfit = traces_data = is_chaotic = check = None
    misses_a_jump = chatters = False

    def __init__(self, cost, integrated=0.0, is_poor=True, misfit=0.05, is_chaotic=False, is_doubtful=False):
        self.cost = cost
        self.rank = is_poor, cost
        self.is_poor = is_poor
        self.is_doubtful = is_doubtful
        self.misfit = misfit
        self.traces_data = misfit < 0.01
        self.is_chaotic = is_chaotic
        self.check = SimpleNamespace(solution=SimpleNamespace(cost=integrated))

    def is_same_minimum(self, other):
        return self.cost == other.cost


def pool_of(*fits, **request):
    pool = Pool(lambda reading: reading.cost)
    for fit in fits:
        pool.add(Request(name="start", **request), fit)
    return pool


@given(st.lists(st.integers(0, 6), min_size=1, max_size=30))
def test_the_pool_holds_each_minimum_once_and_the_best_first(levels):
    pool = pool_of(*(Solved(level + 1e-3 * number) for number, level in enumerate(levels)))
    assert [int(minimum.fit.cost) for minimum in pool.minima] == sorted(set(levels))
    assert [minimum.count for minimum in pool.minima] == [levels.count(level) for level in sorted(set(levels))]
    assert pool.times_found(pool.best) == levels.count(min(levels))
    assert pool.tallies["shot"].improved_at == 1 + levels.index(min(levels))


def test_a_minimum_keeps_its_best_fit_and_its_first():
    fits = [Solved(5.05), Solved(5.0), Solved(5.02)]
    best = pool_of(*fits).best
    assert (best.fit, best.first) == (fits[1], fits[0])


@pytest.mark.parametrize(
    ("origin", "n_times"),
    [({"parent_cost": 5.0}, 1), ({"parent_cost": 9.0}, 2), ({"n_starts": 0}, 1), ({"n_starts": 3}, 4)],
)
def test_only_a_start_from_elsewhere_finds_a_minimum_again(origin, n_times):
    pool = pool_of(Solved(5.0))
    pool.add(Request(name="again", **origin), Solved(5.0))
    assert pool.times_found(pool.best) == n_times


@pytest.mark.parametrize(
    ("solution", "soft", "is_soft"),
    [
        # A solution that leaves only noise, or follows the data, wins however well a soft fit does in pieces.
        (Solved(10), Soft(1, is_poor=False), False),
        (Solved(10, True, misfit=0.08), Soft(1, misfit=0.001, is_chaotic=True), False),
        (Solved(10, True, misfit=0.2), Soft(1, misfit=0.15, is_chaotic=True), False),
        # One that has lost the data loses to a soft fit whose values are likelier, and only to such a one.
        (Solved(10, True, misfit=0.9), Soft(1, misfit=0.6, is_chaotic=True), True),
        (Solved(10, True, misfit=0.9), Soft(1, integrated=20), False),
        (Solved(10, True), Soft(1, is_poor=False), True),
        # A fit that traces the data wins by that alone, but only if the equations amplify errors.
        (Solved(10, True, misfit=0.2), Soft(1, integrated=20, misfit=0.001, is_chaotic=True), True),
        (Solved(10, True, misfit=0.2), Soft(1, integrated=20, misfit=0.001), False),
    ],
)
def test_the_answer_is_the_likeliest_solution_unless_chaos_leaves_none(solution, soft, is_soft):
    assert pool_of(solution, soft).best.fit is (soft if is_soft else solution)


@pytest.mark.parametrize("is_poor", [False, True])
def test_where_a_switch_chatters_only_a_sound_solution_beats_the_soft_fit(is_poor):
    soft = Soft(1, integrated=20)
    soft.chatters = True
    assert pool_of(Solved(10, is_poor), soft).best.fit.is_soft == is_poor


@pytest.mark.parametrize(
    ("fits", "met"),
    [
        ([], "NO_FIT POOR POOR_WITHOUT_CHAOS NOT_FOLLOWED SOLUTION_OR_POOR"),
        ([Solved(1)], "SOLUTION_OR_POOR SOLUTION_FOLLOWS"),
        ([Solved(1, True)], "POOR POOR_WITHOUT_CHAOS SOLUTION_OR_POOR SOLUTION_FOLLOWS POOR_SOLUTION_FOLLOWS"),
        ([Solved(1, True, misfit=0.5)], "POOR POOR_WITHOUT_CHAOS NOT_FOLLOWED SOLUTION_OR_POOR"),
        ([Soft(1, is_chaotic=True)], "POOR NOT_FOLLOWED SOLUTION_OR_POOR"),
        ([Soft(1, is_poor=False)], ""),
        ([Soft(1, is_poor=False, is_doubtful=True)], "NOT_FOLLOWED"),
    ],
)
def test_the_conditions_of_a_plan(fits, met):
    pool = pool_of(*fits)
    assert {when.name for when in When if pool.meets(when)} == {"ALWAYS", *met.split()}


def starts_until_sure(make_fit, has_many_samples=False):
    """Gives how many starts it takes to be sure, and how many to be out of doubt."""
    rule = StoppingRule(has_many_samples)
    pool = pool_of()
    out_of_doubt = None
    for number in range(1, 200):
        fit = make_fit(number)
        pool.add(Request(name="start"), fit)
        if out_of_doubt is None and not rule.is_in_doubt(pool, pool.best):
            out_of_doubt = number
        if rule.is_sure(pool, pool.best, fit.kind):
            return number, out_of_doubt
    return None, out_of_doubt


@pytest.mark.parametrize(
    ("make_fit", "has_many_samples", "counts"),
    [
        pytest.param(lambda n: Solved(1), False, (7, 3), id="easy"),
        pytest.param(lambda n: Solved(1, True), False, (7, 3), id="a poor fit that recurs takes no longer"),
        pytest.param(lambda n: Solved(1, True, misfit=0.9), False, (25, 3), id="a plateau"),
        pytest.param(lambda n: Solved(1 if n % 3 == 1 else n), False, (25, 7), id="hard"),
        pytest.param(lambda n: Solved(1 if n >= 40 else 50 + n), False, (80, 80), id="found late"),
        pytest.param(lambda n: Solved(n), False, (None, None), id="never found again"),
        pytest.param(lambda n: Solved(n), True, (7, 1), id="many samples of noise are proof"),
        pytest.param(lambda n: Solved(n, True, misfit=0.005), True, (None, None), id="a small misfit is not"),
        pytest.param(lambda n: Soft(n, misfit=0.005), True, (None, None), id="nor in a soft fit"),
        pytest.param(lambda n: Soft(n, misfit=0.005, is_chaotic=True), True, (1, 1), id="unless it is chaotic"),
        pytest.param(lambda n: Soft(1, is_poor=False), False, (1, 1), id="a sound soft fit"),
        pytest.param(lambda n: Soft(1, is_poor=False, is_doubtful=True), True, (2, 2), id="a doubtful one"),
        pytest.param(lambda n: Soft(1), True, (4, 4), id="a poor one"),
    ],
)
def test_when_the_search_is_sure(make_fit, has_many_samples, counts):
    assert starts_until_sure(make_fit, has_many_samples) == counts
