"""Radau collocation: the equations hold exactly, on a mesh that integration confirms."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.elementwise import integrate_each
from odeml.dynamics.system import system_of
from odeml.estimators.compiled import CompiledFrame, states_on
from odeml.estimators.readout import read_solution, reported_positions
from odeml.estimators.resolution import meshes_for, relative_misfit, shift_warnings
from odeml.estimators.run import Run
from odeml.estimators.weights import history_weights, noise_variance, settings_of
from odeml.formulation.costs import with_constraints
from odeml.formulation.even import MapFrame
from odeml.formulation.frame import Frame
from odeml.formulation.phases import PhasedFrame
from odeml.formulation.radau import RadauFrame
from odeml.inference.check import checked
from odeml.native.stepper.workspace import N_STAGES
from odeml.problem.mesh import Mesh
from odeml.problem.scales import scales_of, variation
from odeml.problem.solution import FitWarning, Solution
from odeml.problem.start import Start
from odeml.problem.task import Task
from odeml.solvers.covariance import Covariance
from odeml.solvers.ipopt import solve_with_ipopt
from odeml.solvers.monitor import Outcome
from odeml.solvers.nullspace import constrained_covariance
from odeml.solvers.threads import one_blas_thread

# The noise counts as at most this share of the signal, and at most so many values as averaging it out.
MOST_MISFIT, MOST_AVERAGED = 0.3, 900
# A mesh that misses that agreement by this factor is warned of.
WARNING_FACTOR = 30
# Samples closer than these shares of the fast time scale need only 2 stages or, if there are so many, 3; others get 5.
VERY_DENSE, DENSE, MANY_VALUES = 0.03, 0.2, 200
# A raw start needs many iterations, so its elements may be this many fast time scales long.
COLD_ELEMENT = 20
# An element is split into at most so many parts in a round, with this margin on the number that its error asks for.
MOST_PARTS, SPLIT_MARGIN = 6, 1.2
# Delays get so many more rounds, until they move by less than this share of an element.
DELAY_ROUNDS, SETTLED_DELAY = 6, 1e-4
# However small the first mesh, it may gain so many elements.
SPARE_ELEMENTS = 2000
MOST_ROUNDS, MOST_GROWTH = 8, 60
# From a raw start; after that, a penalty fit is the better way in.
MOST_COLD_ITERATIONS = 80
# An element may differ from its integration by this share of the noise, which leaves about six digits of the RSS.
AGREEMENT = 2e-5


class Collocation(CompiledFrame):
    def __init__(self, frame: Frame, run: Run) -> None:
        super().__init__(frame)
        self.run = run

    def solve(self, x: Array, warm: bool) -> Outcome:
        task = self.task
        limit = (
            task.options.solving.max_iterations
            if warm
            else min(task.options.solving.max_iterations, MOST_COLD_ITERATIONS)
        )

        def ipopt(x: Array, warm: bool) -> Outcome:
            typical = task.dataset.n_values * self.frame.pyomo.unit_variance.value
            cost = max(typical, self.program.cost_size(self.program.complete(x)) if warm else 0.0)
            solve = partial(
                solve_with_ipopt,
                self.program,
                self.run.monitor,
                x,
                scale=self.scale(x),
                typical_cost=cost,
                tolerance=1e-8,
                max_iterations=limit,
                warm=warm,
            )
            outcome = self.run.stage("ipopt", None, solve)
            self.run.note_parameters(task, self.parameters(outcome.x))
            return outcome

        return self.onto_bounds(self.with_noise_free(x, lambda x, is_first: ipopt(x, warm or not is_first), warm))

    def covariance(self, x: Array, held: Array) -> Covariance | None:
        if self.run.monitor.stop_reason():
            return None
        program, scale = self.program, self.scale(x)
        normals = program.active_normals(x, scale, with_definitions=True)
        arguments = program.n_band, held, scale, reported_positions(self), self.data_rows.all_locations
        return constrained_covariance(
            program.squares.jacobian(x), normals, *arguments, partial(program.others_curvature, x), self.shift_positions
        )

    def disagreement(self, x: Array, tolerance: float) -> list[Array]:
        """Measure how far integration ends from each element, in allowed errors: (n_elements, n_states) for each
        piece."""
        frame, start, states, found = self.frame, self.start(x), x[self.state_positions], []
        assert isinstance(frame, RadauFrame)
        sizes = np.maximum(variation(start), 1e-3 * self.scale(x)[self.state_positions[0]])
        for piece in frame.pieces:
            mesh, p = frame.mesh(piece), start.parameters[self.task.slots[piece.number]]
            ends = states[piece.first : piece.points.stop : mesh.n_stages]
            arguments = (
                piece.experiment.inputs,
                mesh.cuts,
                ends[:-1],
                self.path_of(piece, x).at,
                0.1 * tolerance * sizes,
            )
            integrated = integrate_each(system_of(frame.model), p, *arguments)
            found.append(np.nan_to_num(np.abs(integrated - ends[1:]) / (tolerance * sizes), nan=1e3))
        return found


def _stepped_mesh_record(frame: PhasedFrame, solution: Solution) -> dict[str, float]:
    """Describe a mesh of the integrator's steps.

    Its error is how far the check is from it, as a share of the signal.
    """
    integrated, sizes = checked(solution).solution, np.abs(solution.fitted).max(axis=0) + 1e-300
    error = float((np.abs(integrated.fitted - solution.fitted) / sizes).max()) if integrated else np.inf
    return {"elements": sum(len(frame.durations(piece)) for piece in frame.pieces), "stages": N_STAGES, "error": error}


class MeshRefiner:
    """Solves on ever finer meshes, until integration confirms one. `frame_of` gives the frame behind each solution."""

    def __init__(self, task: Task, run: Run) -> None:
        self.task, self.run, asked = task, run, task.options.cost
        history = history_weights(task, asked, scales_of(task), noise_variance(task, asked))
        self.settings = replace(asked, bounds=asked.bounds or "hard", history_weight=dict(history.items()))
        self._frames: dict[int, Frame] = {}

    def frame_of(self, solution: Solution) -> Frame:
        return self._frames[id(solution)]

    @cached_property
    def _n_stages(self) -> int:
        """Choose the order. Where the samples alone make a fine mesh, a low one is enough."""
        scale = scales_of(self.task).fast_time
        gap = max(np.ptp(self.task.span(e)) / max(e.n_times - 1, 1) for e in self.task.experiments)
        return (
            2
            if gap < VERY_DENSE * scale
            else 3
            if gap < DENSE * scale and self.task.dataset.n_values > MANY_VALUES
            else 5
        )

    def _meshes(
        self, parameters: Array, earlier: Sequence[Sequence[Mesh]] | None, warm: bool = True
    ) -> list[list[Mesh]]:
        longest = self.settings.dt or scales_of(self.task).fast_time * (1 if warm else COLD_ELEMENT)
        meshes = meshes_for(self.task, parameters, self._n_stages, longest, every_sample=True)
        if earlier is None:
            return meshes
        return [[mesh.as_fine_as(old) for mesh, old in zip(*pair)] for pair in zip(meshes, earlier)]

    def _compiled(self, start: Start, meshes: Sequence[Sequence[Mesh]] | None) -> Collocation:
        parameters = start.parameters
        frame = with_constraints(
            RadauFrame(self.task, self.settings, meshes, parameters)
            if meshes
            else MapFrame(self.task, self.settings, parameters),
            noise_variance(self.task, self.settings),
        )
        frame.set_values(parameters, states_on(frame, start))
        return Collocation(frame, self.run)

    def _tolerance(self, fit: Collocation, x: Array) -> float:
        misfit = min(relative_misfit(fit.frame, fit.fitted(x)), MOST_MISFIT)
        return AGREEMENT * misfit * np.sqrt(min(self.task.dataset.n_values, MOST_AVERAGED))

    def solve(self, start: Start, warm: bool) -> Solution:
        meshes = None if self.task.model.is_map else self._meshes(start.parameters, None, warm)
        n_first = sum(len(mesh.lengths) for parts in meshes or () for mesh in parts)
        errors: list[Array] = []
        tolerance = 0.0
        for _ in range(MOST_ROUNDS + DELAY_ROUNDS * self.task.is_delay.any()):
            fit = self._compiled(start, meshes)
            fit.require_finite(x := fit.vector())
            outcome = fit.solve(x, warm)
            start, warm = fit.start(x := outcome.x), True
            if meshes is None or outcome.reason:
                break
            tolerance = self._tolerance(fit, x)
            errors = fit.disagreement(x, tolerance)
            moved = np.abs(self.task.lags(start.parameters) - fit.frame.lags).max(initial=0) / fit.frame.steps.min()
            counts = [
                np.ceil(SPLIT_MARGIN * e.max(axis=1) ** (1 / (self._n_stages + 1))).clip(1, MOST_PARTS).astype(int)
                for e in errors
            ]
            if max(e.max() for e in errors) <= 1:
                if moved < SETTLED_DELAY:
                    break
            elif sum(map(sum, counts)) > MOST_GROWTH * n_first + SPARE_ELEMENTS:
                break
            else:
                remaining = iter(counts)
                meshes = [[mesh.split(next(remaining)) for mesh in parts] for parts in meshes]
            if moved:
                meshes = self._meshes(start.parameters, meshes)
        solution = self._solution(fit, outcome, [] if outcome.reason else errors, tolerance)
        self._frames[id(solution)] = fit.frame
        return solution

    def _solution(self, fit: Collocation, outcome: Outcome, errors: list[Array], tolerance: float) -> Solution:
        """Read the solution. The `errors` of its elements, if they were measured, are in units of the `tolerance`."""
        fit.store(outcome.x)
        settings = {"dt": self.settings.dt, **settings_of(fit.frame)}
        solution = read_solution(fit, outcome, partial(fit.covariance, outcome.x), settings)
        if errors:
            worst = int(np.argmax([e.max() for e in errors]))
            element, state = np.unravel_index(errors[worst].argmax(), errors[worst].shape)
            error, frame = float(errors[worst].max() * tolerance), fit.frame
            assert isinstance(frame, RadauFrame)
            solution.details["mesh"] = {"elements": sum(map(len, errors)), "stages": self._n_stages, "error": error}
            if error > WARNING_FACTOR * tolerance:
                time, name = frame.mesh(frame.pieces[worst]).cuts[element], frame.model.state_names[state]
                message = (
                    f"near t = {time:.6g}, "
                    f"{name} differs from an integration of the equations by {error:.2g} of its size"
                )
                solution.warnings.append(
                    FitWarning("grid_too_coarse", f"{message}; lower 'dt', or use the method 'shooting'")
                )
        return solution

    def solve_again(self, frame: Frame) -> Solution:
        """Solve a Pyomo model as it now stands, and keep its mesh."""
        fit = Collocation(frame, self.run)
        fit.require_finite(x := fit.vector())
        with one_blas_thread():
            outcome = fit.solve(x, warm=True)
            is_compared = type(frame) is RadauFrame and outcome.converged
            tolerance = self._tolerance(fit, outcome.x) if is_compared else 0.0
            errors = fit.disagreement(outcome.x, tolerance) if is_compared else []
            solution = self._solution(fit, outcome, errors, tolerance)
        solution.warnings += fit.delay_warnings(outcome.x)
        if isinstance(frame, PhasedFrame):
            solution.warnings += shift_warnings(frame)
            solution.details["mesh"] = _stepped_mesh_record(frame, solution)
        self._frames[id(solution)] = frame
        return solution
