"""Which strategies get their turn, and whose best a method is to finish.

Single shooting is fast and exact, but useless on chaos, where the soft equations of the penalty cost excel. Each family
goes first where it is likely to win, and the other follows unless that leaves no doubt. The best of either is shot from
again, so that all are ranked by the likelihood of a solution.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from odeml.basics.vectorized import Array
from odeml.errors import NumericalError
from odeml.estimators.resolution import switch_warnings
from odeml.estimators.run import Run
from odeml.estimators.shooting.single import can_shoot_singly, effort_of_inputs
from odeml.inference.check import solution_of
from odeml.inference.likelihood import log_posterior
from odeml.inference.noise_fit import fit_noise
from odeml.inference.verdict import judge, verdict_on
from odeml.options.fitting import CostSettings
from odeml.problem.mesh import FEW_SAMPLES
from odeml.problem.rows import sum_of_squares
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.search.driver import Search
from odeml.search.nodes import best_by_nodes, has_breaks
from odeml.search.shots.driver import Shots
from odeml.search.shots.tuning import COSTLY_INPUTS, OPENING_EFFORT, WHOLE_EFFORT
from odeml.search.starts import is_automatic, is_continued, is_long_series, requested_start, start_grids, swings
from odeml.search.tuning import MOST_ATTEMPTS, MOST_CHECKING_ATTEMPTS, MOST_SAMPLES_FOR_DIRECT


@dataclass(frozen=True)
class Exact:
    """A solution of the equations, which is `fitted` in the rows of the data. It came from `shots`, or from shooting
    with so many `nodes`."""

    start: Start
    fitted: Array
    is_poor: bool
    nodes: int | None = 1
    shots: Shots | None = None


class Lead:
    """After construction, `exact` is the solution to finish, or else None, and `search` holds the soft fits.

    `weights` are those of the columns. With `may_be_soft`, a long series that no solution follows gets a soft fit.
    """

    def __init__(
        self,
        task: Task,
        run: Run,
        weights: Mapping[str, float],
        asked: CostSettings | None = None,
        may_be_soft: bool = False,
    ) -> None:
        self._task, self._run, self._asked = task, run, asked
        self._search: Search | None = None
        self._by_nodes: Exact | None = None
        self._is_long = is_long_series(task) and task.most_times > MOST_SAMPLES_FOR_DIRECT
        self._may_be_soft = may_be_soft and task.most_times > FEW_SAMPLES and not task.needs_phases
        self._may_be_soft &= not any(o.states_noise for o in task.model.observables)
        self._shots: Shots | None = None
        self._weights = weights
        self._can_shoot = can_shoot_singly(task) and (task.options.cuts.nodes or 1) == 1
        with run.aside("searching"):
            self.exact = self._from_bounds() if is_automatic(task) else self._from_start()

    @property
    def search(self) -> Search:
        self._search = self._search or Search(self._task, self._run, self._asked)
        return self._search

    @property
    def shots(self) -> Shots:
        self._shots = self._shots or Shots(self._task, self._run, self._weights)
        return self._shots

    def _shot(self) -> Exact:
        shots = self.shots
        return Exact(shots.finish(), shots.look.reading.fitted, shots.is_poor, 1, shots)

    def _from_start(self) -> Exact | None:
        task = self._task
        if self._can_shoot and not self._is_long and (is_continued(task) or task.options.cost.mesh == "steps"):
            self.shots.shoot("given", requested_start(task, start_grids(task), self._run))
            is_forced = task.options.cost.mesh == "steps" or not (is_long_series(task) or self._may_be_soft)
            if self.shots.minima.found and (is_forced or not self.shots.is_poor):
                return self._shot()
        return self._shoot_by_nodes() if has_breaks(task) else None

    def _only_bends(self) -> bool:
        """Say whether a smooth grid fits well, and meets no jump: many an `if` only guards a formula such as 0 / 0.

        Or else it shows that no solution comes near the data.
        """
        with suppress(NumericalError):
            best = self.search.find(most=1)[0]
            return best.is_stuck or (best.passes and not switch_warnings(self._task, best.last.start))
        return False

    def _shoot_by_nodes(self) -> Exact | None:
        """Give None where only switches break a model, if they chatter, or a long series shows that it is wrong or that
        its equations do not jump."""
        task = self._task
        may_be_smooth = task.most_times > FEW_SAMPLES and not task.needs_phases and task.options.method != "shooting"
        if may_be_smooth and self._only_bends():
            return None
        try:
            found = best_by_nodes(task, self._run, None if task.needs_phases else self.search)
        except NumericalError:
            if task.needs_phases and not (self._shots and self._shots.minima.found):
                raise
            return None
        exact = Exact(found.as_start, found.fitted, verdict_on(found).poor, found.task.options.cuts.nodes)
        return None if may_be_smooth and exact.is_poor else exact

    def _try_other_strategies(self, most: int) -> tuple[Start | None, bool]:
        """Give the best start that they find, and whether its residuals are noise."""
        if has_breaks(self._task):
            self._by_nodes = self._by_nodes or self._shoot_by_nodes()
            if self._by_nodes or self._task.needs_phases:
                return (self._by_nodes.start, not self._by_nodes.is_poor) if self._by_nodes else (None, False)
        try:
            best = self.search.find(most=most)[0]
        except NumericalError:
            if not (self._can_shoot and (self._is_long or self.shots.minima.found)):
                raise
            return None, False
        return best.last.start, best.passes

    def _is_sound_in_pieces(self, start: Start) -> bool:
        with suppress(NumericalError):
            return not judge(solution_of(self._task.as_squares, start, {})[0]).poor
        return False

    def _others_are_likelier(self) -> bool:
        """Compare the poor fits of a long series, by the solutions at their values. On chaos that is in pieces."""
        if not (start := self._try_other_strategies(MOST_ATTEMPTS)[0]) or not self.shots.minima.found:
            return bool(start)
        with suppress(NumericalError):
            solution = solution_of(self._task, start, {})[0]
            solution = solution.with_noise(fit_noise(solution, self._task.is_free_noise))
            return log_posterior(solution) > log_posterior(self.shots.look.reading)
        return False

    def _others_win(self, most: int) -> bool:
        """Give the other strategies a turn, and say whether they fit a series that single shooting cannot."""
        start, passes = self._try_other_strategies(most)
        is_costly = start is not None and effort_of_inputs(self._task) > COSTLY_INPUTS
        if not self._can_shoot or (self._is_long and (passes or is_costly)):
            return True
        if start:
            self.shots.shoot("from another strategy", start)
        return bool(start and passes and self.shots.is_poor and self._is_sound_in_pieces(start))

    def _take_turns(self) -> bool:
        """Search, and say whether the other strategies have won over single shooting."""
        if not self._can_shoot:
            return self._others_win(MOST_ATTEMPTS)
        if self._is_long and self._others_win(MOST_ATTEMPTS):
            return True
        shots, may_drift = self.shots, swings(self._task)
        shots.shoot("given")
        shots.search(shots.effort + OPENING_EFFORT)
        if self._is_long and shots.is_poor:
            return False
        may_gain = may_drift or not shots.minima.found or (self._may_be_soft and not shots.follows_data)
        may_gain &= self._run.may_search or not shots.minima.found
        if shots.is_poor and may_gain and self._others_win(MOST_CHECKING_ATTEMPTS):
            return True
        shots.search(np.inf if self._run.monitor.time_limit else WHOLE_EFFORT)
        return not shots.follows_data and may_drift and self._run.may_search and self._others_win(MOST_ATTEMPTS)

    def _from_bounds(self) -> Exact | None:
        others_win, pool = (
            self._take_turns(),
            self._search.pool if self._search and self._search.pool.attempts else None,
        )
        if not others_win:
            shots = self.shots
            is_soft = not shots.follows_data and (self._may_be_soft or (self._is_long and self._others_are_likelier()))
            if not ((pool or self._by_nodes) and (is_soft or not shots.minima.found)):
                return self._shot_with_doubts()
            if shots.minima.found:
                self._run.details["best_exact_rss"] = sum_of_squares(self._task, shots.look.reading.fitted)
        if pool and not (self._by_nodes or pool.is_settled or (not others_win and self.shots.is_settled)):
            self._run.doubt_search(pool.times_found)
        return self._by_nodes

    def _shot_with_doubts(self) -> Exact:
        shots, run, found = self.shots, self._run, self._shot()
        run.warnings, minima = shots.other_optima()
        if not shots.is_settled:
            run.doubt_search(shots.minima.times_found)
        run.details |= {"minima": minima, "starts": shots.minima.n_shots} if minima else {}
        return found
