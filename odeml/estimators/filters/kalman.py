"""What the Kalman filters share: their way through a series of stops, and the smoother."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.flow import Flow, allowed_error
from odeml.dynamics.schedule import Action
from odeml.errors import NumericalError
from odeml.estimators.filters.space import Space
from odeml.language.model import Dose
from odeml.native.alignment import give_work_space
from odeml.native.filter.record import LOST_IN_STEP, SMOOTH, STIFF, THROUGH, Filtering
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
        self.space = space
        self.diffusion = np.zeros(space.n)
        self._act = native("filter")
        self._record = Filtering(
            n=space.n,
            padded=rounded_up(space.n),
            n_observables=len(space.model.observables),
            n_inputs=len(space.model.inputs),
            explicit_entry=native("explicit").address,
        )
        self._steps = np.zeros((0, 2 + 3 * space.n, self._record.padded))
        self._flows: dict[tuple[object, ...], Flow] = {}

    @abstractmethod
    def start(self, mean: Array, root: Array) -> None:
        """Begin again, with the covariance root' root."""

    def _forget(self) -> None:
        self._record.n_steps = 0
        self._record.misfit = 0.0

    @property
    def misfit(self) -> float:
        return float(self._record.misfit)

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
                rhs = self._rhs + space.feed(rates)[: self._rhs.numel()] if rates else self._rhs
                self._flows[key] = self._flow_of(rhs, space.model.is_map)
        return self._flows[key]

    def make_room(self, n_more: int) -> None:
        n_steps = self._record.n_steps
        if n_steps + n_more > len(self._steps):
            steps = np.zeros((n_steps + max(n_more, n_steps), *self._steps.shape[1:]))
            steps[:n_steps] = self._steps[:n_steps]
            self._steps = steps

    def _hand_over(self, stops: Stops, flow: Flow) -> None:
        """Tell the machine code of the stops, the process noise and the flow."""
        arrays = vars(stops) | {"diffusion": self.diffusion, "steps": self._steps}
        self._record.share(**{name: np.ascontiguousarray(array, float) for name, array in arrays.items()})
        self._record.flow = flow.record.address

    def _require_through(self, status: int, times: Array) -> None:
        """Raise NumericalError unless the machine code got to its last stop."""
        if status == THROUGH:
            return
        is_in_step = status in (STIFF, LOST_IN_STEP)
        time = times[self._record.position - is_in_step]
        why = CANNOT_STEP if status == STIFF else MEETS_NAN
        raise NumericalError(
            f"at t = {time:.6g} the filter {why}; narrow the bounds, or use the method 'penalty' or 'constrained'"
        )

    def spent(self) -> float:
        """Return the effort, in rough seconds, since it was last asked."""
        return sum(flow.spent() for flow in self._flows.values())

    def _allowed(self, scale: Array, tolerance: float) -> ca.SX:
        return allowed_error(self.space.z, ca.SX(tolerance), ca.SX((tolerance * scale).tolist()))

    def smoothed(self) -> tuple[Array, Array]:
        """Return Rauch, Tung and Striebel's means and covariances, at the start of each step and now."""
        n = self.space.n
        width = self._record.padded
        record = Filtering(action=SMOOTH, n=n, padded=width, n_steps=self._record.n_steps)
        found = give_work_space(record, smoothed=(record.n_steps + 1, 1 + n, width), scratch=(5 * n + 2, width))[
            "smoothed"
        ]
        found[-1, 0, :n] = self.mean
        found[-1, 1:, :n] = self.covariance
        record.share(steps=self._steps)
        self._act(record)
        return found[:, 0, :n], found[:, 1:, :n]
