"""A formulation with its compiled program: the bridge between a solver's vector and the model's names."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from odeml.compiler.lowering import Lowering
from odeml.compiler.program import Program
from odeml.errors import NumericalError
from odeml.formulation.frame import Frame
from odeml.formulation.pieces import Piece
from odeml.formulation.radau import RadauFrame
from odeml.formulation.templates import Family
from odeml.language.model import Observable
from odeml.problem.solution import FitWarning
from odeml.problem.start import Path, Start
from odeml.vectorized import Array

COST_TERMS = ("data", "model", "smooth", "bounds")


def states_on(frame: Frame, start: Start) -> Array:
    return np.vstack([start.paths[piece.number].at(np.append(piece.past, piece.times)) for piece in frame.pieces])


class CompiledFrame:
    """The Pyomo model as it stands at construction."""

    def __init__(self, frame: Frame) -> None:
        self.frame, self.task = frame, frame.task
        self.program = Program(frame.pyomo)
        self.variables = variables = self.program.variables
        first = variables.position(frame.state_variables[0])
        self.state_positions = first + np.arange(len(frame.state_variables)).reshape(len(frame.times), -1)
        self.parameter_positions = np.array([variables.position(var) for var in frame.pyomo.param.values()], int)
        self._given = variables.read()
        if self.task.is_delay.any():
            self._confine_delays()

    def _confine_delays(self) -> None:
        """Keep the delays where the frame's interpolation holds. These limits are not reported as bounds."""
        program, parameters = self.program, self.frame.parameters
        lower, upper = (self.variables.to_natural(limit) for limit in (program.lower, program.upper))
        for k in np.flatnonzero(self.task.is_delay):
            nudged = parameters.copy()
            nudged[k] += (h := 1e-7 * (abs(parameters[k]) or 1.0))
            slopes = (self.task.lags(nudged) - self.frame.lags) / h
            if (moving := slopes != 0).any():
                shifts = np.sort(
                    [(limit - self.frame.lags)[moving] / slopes[moving] for limit in self.frame.lag_limits], 0
                )
                at, bounds = self.parameter_positions[k], self.task.unknowns[k].parameter
                limits = parameters[k] + np.array([shifts[0].max(), shifts[1].min()])
                lower[at], upper[at] = limits.clip(bounds.lower, bounds.upper).clip(lower[at], upper[at])
        program.lower, program.upper = self.variables.to_internal(lower), self.variables.to_internal(upper)

    def vector(self, start: Start | None = None) -> Array:
        """Return the Pyomo model's values or, where they are free, those of `start`."""
        if start is None:
            return self._given.copy()
        natural = self.variables.to_natural(self._given)
        natural[self.state_positions], natural[self.parameter_positions] = (
            states_on(self.frame, start),
            start.parameters,
        )
        return np.where(self.variables.fixed, self._given, self.variables.to_internal(natural))

    def parameters(self, x: Array) -> Array:
        return self.variables.to_natural(x)[self.parameter_positions]

    def with_noise_sizes(self, x: Array, parameters: Array) -> Array:
        natural = self.variables.to_natural(x)
        positions = self.parameter_positions[self.task.is_noise]
        natural[positions] = parameters[self.task.is_noise]
        x = x.copy()
        x[positions] = self._given[positions] = self.variables.to_internal(natural)[positions]
        return x

    def path_of(self, piece: Piece, x: Array) -> Path:
        """Read a piece's trajectory, with its past, off the solver's vector."""
        rows, frame = slice(piece.past_points.start, piece.points.stop), self.frame
        meshes = frame.meshes_of(piece) if isinstance(frame, RadauFrame) else ()
        return Path(frame.times[rows], x[self.state_positions[rows]], meshes)

    def start(self, x: Array) -> Start:
        paths = []
        for first, *others in self.frame.pieces_by_experiment:
            paths.append(self.path_of(first, x))
            for piece in others:
                paths[-1] = paths[-1].joined(self.path_of(piece, x), piece.times[0])
        return Start(self.parameters(x), paths)

    def delay_warnings(self, x: Array) -> list[FitWarning]:
        """Warn if a changed Pyomo model has its best delay far from the one that it was written for."""
        (least, most), lags = self.frame.lag_limits, self.task.lags(self.parameters(x))
        slack = 1e-6 * (most - least)
        pressing = (
            isinstance(self.frame, RadauFrame)
            and ((lags > most - slack) | ((lags < least + slack) & (least > 0))).any()
        )
        if pressing or ((lags < least - slack) | (lags > most + slack)).any():
            message = (
                "a delay has left the range that the Pyomo model was written for; set its start and formulate again"
            )
            return [FitWarning("grid_too_coarse", message)]
        return []

    def store(self, x: Array) -> None:
        """Write x to the Pyomo model."""
        self.variables.write(x)
        for var, value, is_noise in zip(self.frame.pyomo.param.values(), self.parameters(x), self.task.is_noise):
            if is_noise:
                var.set_value(float(value))

    @cached_property
    def points_by_experiment(self) -> list[Array]:
        """List each experiment's points, without the past and, where two pieces meet, without the earlier's last."""
        return [
            np.concatenate([np.arange(piece.first, piece.points.stop - (piece is not pieces[-1])) for piece in pieces])
            for pieces in self.frame.pieces_by_experiment
        ]

    def evaluate(self, x: Array, columns: Iterable[list[Family]], n_rows: int) -> Array:
        """Return a table with one column for each list of families; NaN in rows that none of them has."""
        lowering, columns = Lowering(self.variables, x), list(columns)
        table = np.full((n_rows, len(columns)), np.nan)
        for k, families in enumerate(columns):
            for family in families:
                table[family.rows.positions, k] = lowering.evaluate(family.template)
        return table

    @property
    def all_data_rows(self) -> Array:
        return np.concatenate(list(self.data_rows.values()))

    def fitted(self, x: Array) -> Array:
        return self.evaluate(x, self.frame.fitted.values(), len(self.frame.pyomo.samples))

    def on_grid(self, x: Array, columns: Iterable[list[Family]]) -> Array:
        return self.evaluate(x, columns, len(self.frame.times))

    def _term_of(self, label: object) -> tuple[str, str]:
        ours = getattr(label, "parent_component", lambda: None)() is self.frame.pyomo.cost
        return label.index() if ours else ("added", "")  # type: ignore[attr-defined]

    @cached_property
    def data_rows(self) -> dict[str, Array]:
        """Find where each column's residuals stand among the program's."""
        rows = defaultdict(list)
        for batch, found in self.program.squares.rows_by_batch():
            term, column = self._term_of(batch.label)
            if term == "data":
                rows[column].append(np.arange(found.start, found.stop))
        return {column: np.concatenate([np.empty(0, int), *rows[column]]) for column in self.task.model.columns}

    def cost_terms(self, x: Array) -> dict[str, float]:
        terms = dict.fromkeys(COST_TERMS, 0.0)
        for label, cost in self.program.cost_parts(x):
            term = self._term_of(label)[0]
            terms[term] = terms.get(term, 0.0) + cost
        return terms

    def scale(self, x: Array) -> Array:
        """Return a typical size for each unknown: its own size or, where that is zero, its range."""
        scale = np.where(self.variables.is_log, 1.0, np.abs(x))
        scale[self.state_positions] = np.abs(x[self.state_positions]).max(axis=0)
        ranges = np.full(len(x), np.inf)
        ranges[self.state_positions] = [state.upper - state.lower for state in self.task.model.states]
        ranges[self.parameter_positions] = [u.parameter.upper - u.parameter.lower for u in self.task.unknowns]
        bounded = np.isfinite(ranges) & ~self.variables.is_log
        return np.where(bounded, np.where(scale > 1e-9 * ranges, scale, 0.01 * ranges), np.where(scale > 0, scale, 1.0))

    def is_finite(self, x: Array) -> bool:
        x = self.program.complete(x)
        return bool(np.isfinite(self.program.cost(x)) and np.isfinite(self.program.constraints.values(x)).all())

    def require_finite(self, x: Array) -> None:
        """Raise a NumericalError that names the equation and the time, if the cost has no value at x."""
        if self.is_finite(x):
            return
        x, frame, model = self.program.complete(x), self.frame, self.task.model
        advice = "at the start of the fit; change the start, or bound the states and parameters to where it has a value"
        for k, state in enumerate(model.states):
            if state.known and not np.isfinite(x[self.state_positions[:, k]]).all():
                raise NumericalError(f"the value of {state.name}({state.known.time:g}) is NaN or overflows {advice}")
        fitted = self.fitted(x)
        present = np.concatenate([piece.points for piece in frame.pieces])
        slopes = self.on_grid(x, (frame.on_grid(state.equation) for state in model.states))[present]
        checks = [(state, frame.times[present], column) for state, column in zip(model.states, slopes.T)]
        for observable, column in zip(model.observables, fitted.T):
            measured = ~np.isnan(self.task.dataset.column(observable.column))
            positive = np.where(column > 0, column, np.nan) if observable.distribution.needs_positive_values else column
            checks.append((observable, self.task.dataset.times[measured], positive[measured]))  # type: ignore[arg-type]
        for item, times, values in checks:
            if not (usable := np.abs(values) < 1e150).all():
                problem = (
                    "is not positive"
                    if isinstance(item, Observable) and item.distribution.needs_positive_values
                    else "gives NaN or overflows"
                )
                raise NumericalError(f"{model.place(item)} {problem} at t = {times[usable.argmin()]:.6g}, {advice}")
        raise NumericalError(f"the cost or a constraint is NaN or overflows {advice}")
