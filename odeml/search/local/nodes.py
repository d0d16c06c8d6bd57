"""The local solver `nodes`: multiple shooting on least squares. It finds events, as soft fits cannot, even on chaos."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from odeml.dynamics.runs.integration import Accuracy
from odeml.errors import NumericalError
from odeml.estimators.run import Run
from odeml.estimators.shooting.fit import OPENING_WEIGHTS, Shooting
from odeml.estimators.weights import weights_for
from odeml.inference.noise_fit import fit_noise
from odeml.problem.rows import Reading
from odeml.problem.scales import scales_of
from odeml.problem.start import Path, Start
from odeml.problem.task import Task
from odeml.search import fits
from odeml.search.fits import LocalFit, Request


@dataclass(frozen=True)
class Tuning:
    most_iterations: int = 40
    # The integrator's relative error. It gives up after so many steps, and so many more for each sample.
    tolerance: float = 1e-6
    fewest_steps: int = 20_000
    steps_per_sample: int = 100
    # A fit whose intervals are further apart than this share of the states' sizes has failed.
    most_gap: float = 1e-4


TUNING = Tuning()


@dataclass(frozen=True, kw_only=True)
class NodesRequest(Request):
    """`nodes` is their number, or None for as many as the data suggests. A `warm` start is near its minimum."""

    start: Start
    nodes: int | None
    is_warm: bool = False


class NodesFit(LocalFit):
    """A solution that is known as a trajectory. To follow it again, an integration restarts at so many `nodes`."""

    kind = "nodes"

    def __init__(self, cost: float, reading: Reading, start: Start, nodes: int | None) -> None:
        self._cost = cost
        self._reading = reading
        self._start = start
        self.nodes = nodes

    @property
    def cost(self) -> float:
        return self._cost

    @property
    def rank(self) -> tuple[bool, float]:
        # A shot in the same minimum goes first, since it is one integration and has a curvature.
        return False, self.cost + fits.TUNING.same_cost

    @property
    def reading(self) -> Reading:
        return self._reading

    @property
    def start(self) -> Start:
        return self._start


class NodesSolver:
    """`cost_of` gives -2 log posterior of a trajectory, which ranks its fits among the shots."""

    kind = NodesFit.kind

    def __init__(self, task: Task, run: Run, cost_of: Callable[[Reading], float]) -> None:
        self.task = task
        self.run = run
        self._cost_of = cost_of
        weights: Mapping[str, float] = weights_for(task.as_squares, task.options.cost, scales_of(task))["data_weight"]
        most_iterations = min(TUNING.most_iterations, task.options.solving.max_iterations)
        self._squares = task.as_squares.with_options(data_weight=weights, max_iterations=most_iterations)
        most_steps = TUNING.fewest_steps + TUNING.steps_per_sample * len(task.dataset.times)
        self._accuracy = Accuracy(TUNING.tolerance, most_steps)

    def solve_each(self, requests: Iterable[NodesRequest]) -> Iterator[tuple[Request, LocalFit | NumericalError]]:
        for request in requests:
            try:
                fit: LocalFit | NumericalError = self._solve(request)
            except NumericalError as error:
                fit = error
            yield request, fit

    def _solve(self, request: NodesRequest) -> NodesFit:
        nodes = self.task.options.cuts.nodes or request.nodes
        gap_weights = OPENING_WEIGHTS[-1:] if request.is_warm else OPENING_WEIGHTS
        with self.run.aside("searching"):
            shooting = Shooting(self._squares.with_options(nodes=nodes), self.run, request.start, self._accuracy)
            x = shooting.minimise(shooting.first, gap_weights).x
        reached = shooting.evaluate(x)
        if reached is None or np.abs(reached.constraints).max(initial=0) > TUNING.most_gap:
            raise NumericalError("the pieces of the solution do not join; change the start")
        squares = shooting.reading(x)
        paths = [Path(track.times, track.states) for track in shooting.tracks(x)[0]]
        reading = with_best_noise(Reading(self.task, squares.parameters, squares.fitted, paths))
        return NodesFit(self._cost_of(reading), reading, Start(reading.parameters, paths), nodes)


def with_best_noise(reading: Reading) -> Reading:
    """Estimate the noise, which a fit by least squares has left as it was."""
    return reading.with_noise(fit_noise(reading, reading.task.is_free_noise))
