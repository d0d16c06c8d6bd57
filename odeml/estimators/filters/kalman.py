"""What the Kalman filters share: their way through a series of stops, and the smoother."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.flow import Flow
from odeml.dynamics.schedule import Action
from odeml.errors import NumericalError
from odeml.estimators.filters.space import Space
from odeml.language.model import Dose
from odeml.native.filter.record import SMOOTH, Filtering
from odeml.native.library import native
from odeml.native.records import rounded_up

CANNOT_STEP = "cannot step the equations, which are stiff or blow up there"
MEETS_NAN = "meets a NaN or an overflow in the equations"


@dataclass(frozen=True)
class Stops:
    """A row for each time: the inputs `before` and `after` it, and the `values` (or NaN) with their `noise`."""

    times: Array
    before: Array
    after: Array
    values: Array
    noise: Array


def padded(array: Array) -> Array:
    """Fill the last axis up to whole lanes, as machine code reads it."""
    result = np.zeros((*array.shape[:-1], rounded_up(array.shape[-1])))
    result[..., : array.shape[-1]] = array
    return result


class Kalman(ABC):
    """`mean` is z. `diffusion` is the process noise of each component, per square root of time.

    Each step leaves in `_steps` what the smoother needs. `misfit` is -2 log likelihood, less a constant.
    """

    mean: Array
    _rhs: ca.SX

    def __init__(self, space: Space) -> None:
        self.space, self.diffusion, self._act = space, np.zeros(space.n), native("filter")
        self._steps, self._n_steps = padded(np.zeros((0, 2 + 3 * space.n, space.n))), 0
        self.misfit, self._flows = 0.0, dict[tuple[object, ...], Flow]()

    def start(self, mean: Array, root: Array) -> None:
        """Begin again, with the covariance root' root."""
        self.mean, self._n_steps, self.misfit = mean, 0, 0.0

    @property
    @abstractmethod
    def covariance(self) -> Array: ...

    @abstractmethod
    def go(self, stops: Stops, among: range, actions: Sequence[Action] = ()) -> None:
        """Step to each of these stops but stop 0, with these actions, and take in its values."""

    @abstractmethod
    def _flow_of(self, rhs: ca.SX, is_map: bool) -> Flow: ...

    def _flow_for(self, actions: Sequence[Action]) -> Flow:
        """Give the map of an event or a bolus, or else the flow with these infusions."""
        if (key := tuple(action.effect for action in actions)) not in self._flows:
            space = self.space
            if actions and actions[0].kind != "start":
                self._flows[key] = self._flow_of(space.jump(actions[0].assignments), True)
            else:
                rates = [(action.source.state, action.rate) for action in actions if isinstance(action.source, Dose)]
                rhs = self._rhs + space.feed(rates) if rates else self._rhs
                self._flows[key] = self._flow_of(rhs, space.model.is_map)
        return self._flows[key]

    def make_room(self, n_more: int) -> None:
        if (n_steps := self._n_steps + n_more) > len(self._steps):
            steps = np.zeros((max(n_steps, 2 * self._n_steps), *self._steps.shape[1:]))
            steps[: self._n_steps], self._steps = self._steps[: self._n_steps], steps

    def spent(self) -> float:
        """Return the effort, in rough seconds, since it was last asked."""
        return sum(flow.spent() for flow in self._flows.values())

    def _lost(self, time: float, why: str) -> NumericalError:
        return NumericalError(
            f"at t = {time:.6g} the filter {why}; narrow the bounds, or use the method 'penalty' or 'constrained'"
        )

    def _allowed(self, scale: Array, tolerance: float) -> ca.SX:
        return tolerance * (scale + ca.fabs(self.space.z))

    def smoothed(self) -> tuple[Array, Array]:
        """Return Rauch, Tung and Striebel's means and covariances, at the start of each step and now."""
        n, width = self.space.n, self._steps.shape[2]
        found, record = np.zeros((self._n_steps + 1, 1 + n, width)), Filtering(action=SMOOTH, n=n, padded=width)
        found[-1, 0, :n], found[-1, 1:, :n], record.n_steps = self.mean, self.covariance, self._n_steps
        record.share(steps=self._steps, smoothed=found, scratch=np.zeros((3 * n + 2, width)))
        self._act(record)
        return found[:, 0, :n], found[:, 1:, :n]
