"""The penalty cost of Schumann-Bischoff and Parlitz (2011), as a Pyomo model. See docs/mathematics.md."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core import Param
from pyomo.core.expr import Expr_if, SumExpression

from odeml.formulation.frame import Frame, Piece, make_pieces
from odeml.formulation.grid import even_grid, locate
from odeml.formulation.task import Task
from odeml.formulation.templates import Family, Rows, item
from odeml.language.expressions import Symbol
from odeml.options import spread

# Stencils, as {shift: coefficient}.
Stencil = dict[int, float]
FORWARD: Stencil = {0: -1.0, 1: 1.0}
BACKWARD: Stencil = {-1: -1.0, 0: 1.0}
THREE_POINT: Stencil = {-1: -1 / 2, 1: 1 / 2}
FIVE_POINT: Stencil = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
HERMITE_VALUES: Stencil = {-2: 11 / 54, -1: 8 / 27, 0: -1.0, 1: 8 / 27, 2: 11 / 54}
HERMITE_SLOPES: Stencil = {-2: 1 / 18, -1: 4 / 9, 1: -4 / 9, 2: -1 / 18}


def difference(position: int, n_points: int) -> Stencil:
    """dt times the derivative at a position (from 0) on the grid."""
    if position in (0, n_points - 1):
        return BACKWARD if position else FORWARD
    return THREE_POINT if position in (1, n_points - 2) else FIVE_POINT


def _runs(first: int, stop: int, n_edge: int) -> list[range]:
    """first..stop, cut so that the `n_edge` positions at each end stand alone."""
    cuts = {*range(first, first + n_edge + 1), *range(stop - n_edge, stop + 1)}
    return [range(a, b) for a, b in pairwise(sorted(cut for cut in cuts if first <= cut <= stop))]


def outside(value: Any, lower: float, upper: float) -> Any:
    distance = Expr_if(value > upper, value - upper, 0.0) if upper < np.inf else 0.0
    return Expr_if(value < lower, lower - value, distance) if lower > -np.inf else distance


class PenaltyFormulation(Frame):
    """Alpha and the weights are mutable Params, so one compiled model serves every stage."""

    def __init__(self, task: Task) -> None:
        options, model = task.options, task.model
        assert options.alpha, "the weights are chosen before the cost is written"
        grids = [[even_grid(task, experiment, options.dt)] for experiment in task.experiments]
        super().__init__(task, make_pieces(task, grids), hard_bounds=options.bounds == "hard")
        m = self.pyomo
        m.alpha = Param(initialize=options.alpha[-1], mutable=True)
        m.bound_weight = Param(initialize=options.bound_weight, mutable=True)
        for name, index_set, default in (
            ("data_weight", m.columns, 1.0),
            ("model_weight", m.states, 1.0),
            ("smooth_weight", m.states, 1000.0),
        ):
            self.weights(name, index_set, spread(name, getattr(options, name), dict.fromkeys(index_set, default)))
        self._equations = {state.name: state.equation for state in model.states}
        self._symbols = {name: Symbol("state", name) for name in model.state_names}

        located = [locate(piece.times, piece.sample_times) for piece in self.pieces]
        points = np.concatenate([piece.first + found for piece, (found, _) in zip(self.pieces, located)])
        fractions = np.concatenate([fraction for _, fraction in located])
        self.table("sample_point", m.samples, values=dict(enumerate(points.tolist())))
        self.table("sample_fraction", m.samples, values=dict(enumerate(fractions.tolist())))
        for piece, (positions, fraction) in zip(self.pieces, located):
            self._add_data_term(piece, positions, fraction)
            self._add_model_term(piece)
            self._add_smooth_term(piece)
        if not self.hard_bounds:
            self._add_bounds_term()
        self.add_known_values(self._value_at_time)
        self.finish()

    @staticmethod
    def step(piece: Piece) -> float:
        return float(piece.times[-1] - piece.times[0]) / (len(piece.times) - 1)

    def _value(self, piece: Piece, n: Any, shift: int, name: str) -> Any:
        return self.at_point(piece, n, shift)(self._symbols[name])

    def _rhs(self, piece: Piece, n: Any, shift: int, name: str) -> Any:
        return self.at_point(piece, n, shift)(self._equations[name])

    def _combination(self, piece: Piece, n: Any, name: str, stencil: Stencil, factor: float = 1.0) -> Any:
        return SumExpression([factor * c * self._value(piece, n, shift, name) for shift, c in stencil.items()])

    def _hermite(self, piece: Piece, position: int, n: Any, name: str, values: Stencil, slopes: Stencil) -> Any:
        """The sum of `values` times y and `slopes` times dt y', around a point n that stands at `position`."""
        if self.task.options.hermite == "model":
            terms = [self.step(piece) * c * self._rhs(piece, n, shift, name) for shift, c in slopes.items()]
            return SumExpression([self._combination(piece, n, name, values), *terms])
        combined = dict(values)
        for shift, weight in slopes.items():
            for further, c in difference(position + shift, len(piece.times)).items():
                combined[shift + further] = combined.get(shift + further, 0.0) + weight * c
        return self._combination(piece, n, name, combined)

    def _interpolate(self, piece: Piece, position: int, n: Any, s: Any, name: str) -> Any:
        """The cubic Hermite interpolant, a fraction s of a step after point n."""
        later = s * s * (3 - 2 * s)
        return self._hermite(
            piece, position, n, name, {0: 1 - later, 1: later}, {0: s * (1 - s) ** 2, 1: s * s * (s - 1)}
        )

    def _value_at_time(self, piece: Piece, time: float, name: str) -> Any:
        position, fraction = (found.item() for found in locate(piece.times, np.array([time])))
        position, fraction = (position - 1, 1.0) if position == len(piece.times) - 1 else (position, fraction)
        return self._interpolate(piece, position, piece.first + position, fraction, name)

    def _add_data_term(self, piece: Piece, positions: Any, fractions: Any) -> None:
        m = self.pyomo
        weight = m.alpha / piece.experiment.n_times
        points: dict[Any, tuple[Any, Any]] = {}

        def point(k: Any) -> Any:
            return points.setdefault(k if type(k) is int else (id(k),), (k, item(m.sample_point, k)))[1]

        def between(position: int, k: Any, name: str) -> Any:
            return self._interpolate(piece, position, point(k), item(m.sample_fraction, k), name)

        self.add_data(piece, weight, fractions == 0, lambda k, name: self._value(piece, point(k), 0, name))
        for run in _runs(0, len(piece.times) - 1, 2 if self.task.options.hermite == "difference" else 0):
            chosen = (fractions > 0) & (positions >= run.start) & (positions < run.stop)
            self.add_data(piece, weight, chosen, partial(between, run.start))

    def _add_over_grid(self, term: str, piece: Piece, runs: list[range], rule: Callable[..., Any]) -> None:
        m = self.pyomo
        share, weights = (1 - m.alpha) / len(piece.times), m.component(f"{term}_weight")
        for run in runs:
            rows = Rows(piece.points[run.start : run.stop])
            for name in m.states:
                family = Family(rows, partial(rule, run.start, name))
                self.add_squares(term, name, share * weights[name], family)
                if term == "model":
                    self.model_errors[name].append(family)

    def _add_model_term(self, piece: Piece) -> None:
        def model_error(position: int, name: str, n: Any) -> Any:
            slope = self._combination(piece, n, name, difference(position, len(piece.times)), 1 / self.step(piece))
            return slope - self._rhs(piece, n, 0, name)

        self._add_over_grid("model", piece, _runs(0, len(piece.times), 2), model_error)

    def _add_smooth_term(self, piece: Piece) -> None:
        def roughness(position: int, name: str, n: Any) -> Any:
            return self._hermite(piece, position, n, name, HERMITE_VALUES, HERMITE_SLOPES)

        n_edge = 2 if self.task.options.hermite == "difference" else 0
        self._add_over_grid("smooth", piece, _runs(2, len(piece.times) - 2, n_edge), roughness)

    def _add_bounds_term(self) -> None:
        m = self.pyomo
        everywhere, once = Rows(range(len(self.times))), Rows([0])

        def state_outside(name: str, lower: float, upper: float, n: Any) -> Any:
            return outside(item(m.state, n, name), lower, upper)

        for state in self.model.states:
            if np.isfinite([state.lower, state.upper]).any():
                family = Family(everywhere, partial(state_outside, state.name, state.lower, state.upper))
                self.add_squares("bounds", state.name, m.bound_weight, family)
        for unknown, searched in zip(self.task.unknowns, self.task.is_searched):
            lower, upper = unknown.parameter.lower, unknown.parameter.upper
            if searched and np.isfinite([lower, upper]).any():
                distance = outside(m.param[unknown.name], lower, upper)
                self.add_squares("bounds", unknown.name, m.bound_weight, Family(once, partial(_constant, distance)))


def _constant(value: Any, _row: Any) -> Any:
    return value
