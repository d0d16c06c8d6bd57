"""A formulation with its compiled program: the bridge between a solver's vector and the model's names."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np
from pyomo.core import value as pyomo_value

from odeml.basics.vectorized import Array
from odeml.compiler.batches import as_index
from odeml.compiler.lowering import Lowering
from odeml.compiler.program import Program
from odeml.errors import DataError, NumericalError
from odeml.estimators.noise import NoiseLevels, adjustable_columns, minimise_with_noise, needs_unit_variance
from odeml.formulation.frame import Frame
from odeml.formulation.pieces import Piece
from odeml.formulation.radau import RadauFrame
from odeml.formulation.templates import Family
from odeml.inference.likelihood import log_probabilities
from odeml.inference.uncertainty import DataRows, Weighting
from odeml.language.model import Observable
from odeml.problem.noise_parts import noise_parts
from odeml.problem.rows import Reading, require_possible_noise
from odeml.problem.solution import FitWarning
from odeml.problem.start import Path, Start
from odeml.problem.unknowns import WIDE
from odeml.runtime.garbage import uncollected
from odeml.solvers.monitor import Outcome

# A parameter this near a bound is tried on it, and stays if that does less than moving all unknowns by the second
# share.
NEAR_BOUND, NEGLIGIBLE_MOVE = 1e-5, 1e-7

COST_TERMS = ("data", "model", "smooth", "bounds")


def states_on(frame: Frame, start: Start) -> Array:
    return np.vstack([start.paths[piece.number].at(np.append(piece.past, piece.times)) for piece in frame.pieces])


class CompiledFrame:
    """The Pyomo model as it stands at construction."""

    def __init__(self, frame: Frame) -> None:
        self.frame, self.task = frame, frame.task
        self.program = Program(frame.pyomo)
        self.variables = variables = self.program.variables
        first = variables.find(frame.pyomo.state, (0, frame.model.state_names[0]))
        self.state_positions = first + np.arange(len(frame.states)).reshape(len(frame.times), -1)
        self.parameter_positions = np.array([variables.position(var) for var in frame.pyomo.param.values()], int)
        self.shift_positions = [variables.position(var) for var in getattr(frame.pyomo, "shift", {}).values()]
        self._given = variables.read()
        self._take_over_changes()
        # A parameter of an event that does not happen stands nowhere in the cost. It is undetermined, and not known.
        searched = self.parameter_positions[self.task.is_searched]
        self.program.held[searched] = variables.fixed[searched]
        # The noise stays as it is, but for `minimise_with_noise`.
        self.always_held, self.taken = self.program.held.copy(), dict[str, float]()
        self.hold_noise(self.task.is_noise)
        if self.task.is_delay.any():
            self._confine_delays()

    def _take_over_changes(self) -> None:
        """Honour what the user has done to the Pyomo model: fixed or bounded a noise, or set a weight."""
        frame, task, positions = self.frame, self.task, self.parameter_positions
        natural = (self.variables.to_natural(v)[positions] for v in (self.variables.lower, self.variables.upper))
        unknowns = []
        for unknown, var, free, *numbers in zip(
            task.unknowns, frame.pyomo.param.values(), task.is_free & task.is_noise, *natural
        ):
            lower, upper = map(float, numbers)
            limited = replace(
                unknown.parameter, lower=var.lb if var.has_lb() else lower, upper=var.ub if var.has_ub() else upper
            )
            unknowns.append(replace(unknown, parameter=limited, start=var.value, fixed=var.fixed) if free else unknown)
        if (task.is_free & task.is_noise).any():
            self.task = replace(task, unknowns=tuple(unknowns))
        weights = frame.pyomo.data_weight.extract_values()
        self.adjustable = [c for c in adjustable_columns(task) if frame.own_weights[c] == weights[c]]
        program = self.program
        costs = [*program.squares.batches, *program.scored.batches, *program.others.batches]
        added = [batch for batch in costs if self._term_of(batch.label)[0] == "added"]
        self.needs_unit_variance = needs_unit_variance(task) or bool(added)
        touched = np.zeros(program.n, bool)
        for place in (place for batch in added + program.constraints.batches for place in batch.places):
            touched[as_index(place)] = True
        self.constrains_noise = bool(touched[positions[self.task.is_free_noise]].any())

    def hold_noise(self, held: Array) -> None:
        self.program.held[self.parameter_positions] = self.always_held[self.parameter_positions] | held

    def with_noise_free(self, x: Array, minimise: Callable[[Array, bool], Outcome], warm: bool) -> Outcome:
        """Call `minimise(x, is_first)` as often as the noise needs."""

        def holding(x: Array, held: Array, is_first: bool) -> Outcome:
            self.hold_noise(held)
            try:
                return minimise(x, is_first)
            finally:
                self.hold_noise(self.task.is_noise)

        return minimise_with_noise(self, x, holding, warm)

    def reading(self, x: Array) -> Reading:
        return Reading(self.task, self.parameters(x), self.fitted(x), self.start(x).paths)

    def cost(self, x: Array) -> float:
        return self.program.cost(x)

    def give(self, x: Array) -> dict[str, float]:
        return {}

    def noise_levels(self, x: Array) -> NoiseLevels:
        m = self.frame.pyomo
        return NoiseLevels(self.parameters(x), m.data_weight.extract_values(), m.unit_variance.value)

    def with_noise_levels(self, x: Array, levels: NoiseLevels) -> Array:
        m, positions = self.frame.pyomo, self.parameter_positions[self.task.is_free_noise]
        m.unit_variance.set_value(levels.unit_variance)
        for column in self.adjustable:
            m.data_weight[column] = self.frame.own_weights[column] = levels.weights[column]
        self.program.refresh()
        natural, x = self.variables.to_natural(x), x.copy()
        natural[positions] = levels.parameters[self.task.is_free_noise]
        x[positions] = self.variables.to_internal(natural)[positions]
        return x

    @property
    def weighting(self) -> Weighting:
        frame, m = self.frame, self.frame.pyomo
        shares = np.concatenate([np.full(len(p.rows), pyomo_value(frame.data_shares[p.first])) for p in frame.pieces])
        return Weighting(shares, m.data_weight.extract_values(), pyomo_value(m.likelihood_weight), self.taken)

    @contextmanager
    def for_errors(self) -> Iterator[None]:
        """Let J'J hold Fisher's weights, where steps take others."""
        changes = bool(self.program.scored.n_rows)
        try:
            if changes:
                self.frame.pyomo.for_errors.set_value(1.0)
                self.program.refresh()
            yield
        finally:
            if changes:
                self.frame.pyomo.for_errors.set_value(0.0)
                self.program.refresh()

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
            and ((lags > most - slack) | ((lags < least + slack) & (least != 0))).any()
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

    @uncollected()
    def evaluate(self, x: Array, columns: Iterable[list[Family]], n_rows: int) -> Array:
        """Return a table with one column for each list of families; NaN in rows that none of them has."""
        lowering, columns = Lowering(self.variables, x), list(columns)
        table = np.full((n_rows, len(columns)), np.nan)
        for k, families in enumerate(columns):
            for family in families:
                table[family.rows.positions, k] = lowering.evaluate(family.template)
        return table

    def fitted(self, x: Array) -> Array:
        return self.evaluate(x, self.frame.fitted.values(), len(self.frame.pyomo.samples))

    def on_grid(self, x: Array, columns: Iterable[list[Family]]) -> Array:
        return self.evaluate(x, columns, len(self.frame.times))

    def _term_of(self, label: object) -> tuple[str, str]:
        ours = getattr(label, "parent_component", lambda: None)() is self.frame.pyomo.cost
        return label.index() if ours else ("added", "")  # type: ignore[attr-defined]

    @cached_property
    def data_rows(self) -> DataRows:
        """Find where the data's rows stand among the program's squares."""
        rows = defaultdict(list)
        for batch, found in self.program.squares.rows_by_batch():
            term, name = self._term_of(batch.label)
            if term == "data":
                rows[name, batch.is_shape].append(np.arange(found.start, found.stop))
        names = [part.name for part in noise_parts(self.task)]
        return DataRows(
            *({n: np.concatenate([np.empty(0, int), *rows[n, kind]]) for n in names} for kind in (False, True))
        )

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
        scale[self.shift_positions] = (
            self.variables.upper[self.shift_positions] - self.variables.lower[self.shift_positions]
        )
        ranges = np.full(len(x), np.inf)
        ranges[self.state_positions] = [state.upper - state.lower for state in self.task.model.states]
        ranges[self.parameter_positions] = [u.parameter.upper - u.parameter.lower for u in self.task.unknowns]
        bounded, ranges = np.isfinite(ranges) & ~self.variables.is_log, np.where(ranges < WIDE, ranges, 100.0)
        return np.where(bounded, np.where(scale > 1e-9 * ranges, scale, 0.01 * ranges), np.where(scale > 0, scale, 1.0))

    def onto_bounds(self, outcome: Outcome) -> Outcome:
        """Put on its bound each parameter that is so near it that this changes nothing. IPOPT always stops inside."""
        program, x = self.program, outcome.x

        def values(x: Array) -> Array:
            return np.append(program.residuals(x := program.complete(x)), program.constraints.values(x))

        for k in self.parameter_positions[~program.held[self.parameter_positions]].tolist():
            bound = min(program.lower[k], program.upper[k], key=lambda limit: abs(limit - x[k]))
            if 0 < abs(bound - x[k]) < NEAR_BOUND * max(1.0, abs(x[k])):
                moved, here = np.where(np.arange(len(x)) == k, bound, x), values(x)
                shaken = x * (1 + NEGLIGIBLE_MOVE * np.random.default_rng(0).standard_normal(len(x)))
                with np.errstate(all="ignore"):
                    is_slight = np.linalg.norm(values(moved) - here) <= np.linalg.norm(values(shaken) - here)
                    is_slight &= program.cost(program.complete(moved)) <= outcome.cost + 1e-6 * program.cost_size(x)
                x = program.complete(moved) if is_slight else x
        return replace(outcome, x=x)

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
                raise NumericalError(
                    f"the value of {state.name}({state.known.time_from(frame.times[0]):g}) is NaN or overflows {advice}"
                )
        fitted = self.fitted(x)
        present = np.concatenate([piece.points for piece in frame.pieces])
        slopes = self.on_grid(x, (frame.on_grid(state.equation) for state in model.states))[present]
        checks = [(state, frame.times[present], column) for state, column in zip(model.states, slopes.T)]
        for observable, column in zip(model.observables, fitted.T):
            measured = ~np.isnan(self.task.dataset.column(observable.column))
            positive = np.where(column > 0, column, np.nan) if observable.noise.needs_positive_values else column
            checks.append((observable, self.task.dataset.times[measured], positive[measured]))  # type: ignore[arg-type]
        for item, times, values in checks:
            if not (usable := np.abs(values) < 1e150).all():
                problem = (
                    "is not positive"
                    if isinstance(item, Observable) and item.noise.needs_positive_values
                    else "gives NaN or overflows"
                )
                raise NumericalError(f"{model.place(item)} {problem} at t = {times[usable.argmin()]:.6g}, {advice}")
        self._require_likelihood(x, advice)
        raise NumericalError(f"the cost or a constraint is NaN or overflows {advice}")

    def _require_likelihood(self, x: Array, advice: str) -> None:
        reading, dataset = self.reading(x), self.task.dataset
        try:
            require_possible_noise(reading, everywhere=True)
        except DataError as error:
            raise NumericalError(f"{error}, {advice}") from None
        for observable in (o for o in self.task.model.observables if o.noise.is_count):
            y, arguments = dataset.column(observable.column), reading.arguments(observable)
            if (
                wrong := np.isinf(log_probabilities(observable.noise, y, dataset.sides(observable.column), arguments))
                & ~np.isnan(y)
            ).any():
                row = int(wrong.argmax())
                raise NumericalError(
                    f"{dataset.place(row, observable.column)}: a count of {y[row]:g} is impossible, "
                    f"since {self.task.model.place(observable)} expects {arguments[0][row]:.3g} {advice}"
                )
