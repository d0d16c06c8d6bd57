"""The native stepper as Python sees it. It knows smooth equations and their switches, and no model."""

import ctypes
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array
from odeml.native.library import native
from odeml.native.records import address
from odeml.native.stepper.emit import MachineCode
from odeml.native.stepper.layout import Layout
from odeml.native.stepper.workspace import FULL, N_SCANNED, N_STAGES, Workspace

# A state's allowed error stops shrinking with it at this share of its largest value so far.
USUAL_DEPTH = 1e-3
# A state that starts at zero is taken to be at least this share of the largest: an algebraic one more, since it may be
# a difference of others. If all start at zero, the last is its size.
LEAST_SHARE, LEAST_ALGEBRAIC_SHARE, LEAST_SIZE = 1e-6, 1e-4, 1e-9
# Slopes are not followed below this, in units of the typical sizes.
LEAST_SLOPE = 1e-5

_Kernel = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)


class Kernels:
    """The equations, their sparse slopes by x and p, and the switches' margins followed by their values.

    The arguments are x, p, the `signals` with the time at `time_place` among them, and the modes. Runs only read the
    kernels, so threads may share them; all that a run writes to is in its `Stepper`.
    """

    def __init__(
        self, parts: Sequence[ca.SX], time_place: int, rhs: ca.SX, switches: ca.SX, algebraic: Sequence[bool]
    ) -> None:
        x, p, signals, modes = parts
        self.n, self.n_parameters, self.n_switches = x.numel(), p.numel(), modes.numel()
        self.first_signal = self.n + self.n_parameters
        self.time_slot, self.first_mode = self.first_signal + time_place, self.first_signal + signals.numel()
        self.mass = 1.0 - np.array(algebraic, float)
        self.least_shares = np.where(self.mass > 0, LEAST_SHARE, LEAST_ALGEBRAIC_SHARE)
        # Forward differentiation keeps a NaN in a branch that is not taken out of the slopes.
        jacobian = ca.jacobian(rhs, ca.vertcat(x, p), {"allow_reverse": False})
        self.rows, self.columns = (np.array(part, np.int64) for part in jacobian.sparsity().get_triplet())
        self.code = MachineCode(ca.vertcat(*parts), [rhs, ca.vertcat(ca.SX(0, 1), *jacobian.nonzeros()), switches])
        self.n_by_states = int((self.columns < self.n).sum())
        self.layout = Layout(self.mass, self.rows[: self.n_by_states], self.columns[: self.n_by_states])
        self._plans: dict[tuple[int, bytes], _Plan] = {}

    def plan_for(self, width: int, varied: Array) -> "_Plan":
        key = width, varied.tobytes()
        if key not in self._plans:
            self._plans[key] = _Plan(self, width, varied)
        return self._plans[key]


class _Plan:
    """A workspace for so many columns, whose own arrays lie in one block of memory, at the `slices`.

    `words` are its fields, in which the address of that block is still to be added where `is_own`.
    """

    def __init__(self, kernels: Kernels, width: int, varied: Array) -> None:
        w, layout, n = Workspace(), kernels.layout, kernels.n
        for name in ("n", "n_by_states", "n_switches", "first_signal", "time_slot", "first_mode"):
            setattr(w, name, getattr(kernels, name))
        w.width, w.n_parameters, w.n_entries, w.culprit = width, len(varied), len(kernels.rows), -1
        w.step = w.longest = np.inf
        w.rhs_kernel, w.slope_kernel, w.switch_kernel = kernels.code.addresses
        renumbered = np.full(n + kernels.n_parameters, n + len(varied), np.int64)
        renumbered[:n], renumbered[n + varied] = np.arange(n), n + np.arange(len(varied))
        # The record holds only addresses, so the plan keeps the matrices and the arrays alive.
        self._single = single = layout.single
        self._stages = stages = layout.coupled if width > 1 else single
        self._shared = {"mass": kernels.mass, "rows": kernels.rows, "columns": renumbered[kernels.columns]}
        self._shared |= {"place": layout.place, "single": single.record, "stages": stages.record}
        for name, array in self._shared.items():
            setattr(w, name, array.ctypes.data)
        n_points, n_systems, size = N_STAGES + 2, (N_STAGES + 1) // 2, n * width
        lengths = {
            **dict.fromkeys(("y", "feed", "point", "weights"), size),
            **dict.fromkeys(("arguments", "base", "rate"), kernels.first_mode + kernels.n_switches),
            **dict.fromkeys(("largest", "floor", "slopes", "depth", "typical", "rounding"), n),
            "least": width,
            "switched": 3 * kernels.n_switches,
            "z": N_STAGES * size,
            "residuals": n_points * size,
            "entries": n_points * len(kernels.rows),
            "work": 2 * n_systems * size,
            "factors": 2 * n_systems * single.n_values,
            "coupled": stages.n_values,
            "pivots": (n_systems + N_STAGES) * n,
            "basis": N_STAGES,
            "margins": N_SCANNED * kernels.n_switches,
        }
        self.slices, self.size = dict[str, slice](), 0
        for name, length in lengths.items():
            setattr(w, name, 8 * self.size)
            self.slices[name], self.size = slice(self.size, self.size + length), self.size + length
        self.words = np.frombuffer(bytes(w), np.int64)
        self.is_own = np.array([field[0] in lengths for field in Workspace._fields_], np.int64)


class Stepper:
    """`y` has the states in column 0 and their slopes in the others; those by the `varied` parameters come last.

    `feed` is added to y'. Over a stretch, each signal among the `arguments` is `base` + `rate` * elapsed time.
    """

    def __init__(
        self, kernels: Kernels, y: Array, tolerance: float, most_steps: int, varied: Array | None = None
    ) -> None:
        self.kernels, self._advance = kernels, native("stepper")
        self.varied = np.arange(kernels.n_parameters) if varied is None else varied
        self._plan = plan = kernels.plan_for(y.shape[1], self.varied)
        memory, at, self._arrays = np.zeros(plan.size), plan.slices, dict[str, Array]()
        self.w = w = Workspace.from_buffer((plan.words + plan.is_own * address(memory)).data)
        w.tolerance, w.steps_left = tolerance, most_steps
        self.y, self.feed = memory[at["y"]].reshape(y.shape), memory[at["feed"]].reshape(y.shape)
        self.arguments, self.base, self.rate = memory[at["arguments"]], memory[at["base"]], memory[at["rate"]]
        self.largest, self.floor, self.typical = memory[at["largest"]], memory[at["floor"]], memory[at["typical"]]
        self.depth, self.least = memory[at["depth"]], memory[at["least"]]
        self._slopes, self._switched, self.modes = (
            memory[at["slopes"]],
            memory[at["switched"]],
            self.arguments[w.first_mode :],
        )
        self.y[:], self.depth[:], self.least[:], self.rate[w.time_slot] = y, USUAL_DEPTH, LEAST_SLOPE, 1.0
        self.history = np.empty((0, 2 + (N_STAGES + 1) * len(y)))

    @property
    def time(self) -> float:
        return float(self.arguments[self.w.time_slot])

    def share(self, name: str, array: Array) -> Array:
        """Hand an array to the native code, and keep it alive."""
        self._arrays[name] = array
        setattr(self.w, name, address(array))
        return array

    def set_outputs(self, times: Array) -> Array:
        """Give the array that y is written to at these sorted times."""
        self.w.n_outputs, self.w.next_output = len(self.share("outputs", np.ascontiguousarray(times, float))), 0
        return self.share("out", np.full((len(times), *self.y.shape), np.nan))

    def keep_history(self, rows: Any = ()) -> None:
        """Keep each step as a row: its start, its end, and the states at its nodes. `rows` come first."""
        self.history = self.share("history", np.empty((2 * len(rows) + 64, self.history.shape[1])))
        self.history[: len(rows)] = np.reshape(rows, (-1, self.history.shape[1]))
        self.w.n_history, self.w.history_room = len(rows), len(self.history)

    def take_sizes(self) -> None:
        """Let the allowed errors follow y, after it has been set."""
        most = np.fmax(self.largest, np.abs(self.y[:, 0]), out=self.largest).max()
        least = self.kernels.least_shares * most if most > 1e-300 else LEAST_SIZE
        np.multiply(self.largest * self.kernels.mass == 0, least, out=self.floor)

    def begin(self, start: float, end: float) -> None:
        """Begin a stretch, whose `base` and `rate` are set."""
        w = self.w
        w.start, w.end, w.elapsed, self.base[w.time_slot] = start, end, 0.0, start
        self.arguments[w.first_signal : w.first_mode] = self.base[w.first_signal : w.first_mode]

    def queue(self, driven: Array, stretches: Array) -> None:
        """Let `advance` go on through further stretches, each a row: its end, then each driven slot's base and rate."""
        self.w.n_driven = len(self.share("driven", driven))
        self.w.n_stretches = len(self.share("stretches", stretches))
        self.w.next_stretch = 0

    def advance(self) -> int:
        while (status := self._advance(self.w)) == FULL:
            self.keep_history(self.history)
        return status

    def slopes(self) -> Array:
        """Give f at the present states, with the feed."""
        self.arguments[: self.w.n] = self.y[:, 0]
        _Kernel(self.w.rhs_kernel)(self.w.arguments, self.w.slopes)
        return self._slopes + self.feed[:, 0]

    def modes_due(self) -> Array:
        """Give the modes that the present states call for. Each holds the earlier modes as they are."""
        self.arguments[: self.w.n] = self.y[:, 0]
        _Kernel(self.w.switch_kernel)(self.w.arguments, self.w.switched)
        return self._switched[self.w.n_switches : 2 * self.w.n_switches]

    def distances(self) -> Array:
        """Give how far each switch's margin is from zero."""
        self.modes_due()
        return np.abs(self._switched[: self.w.n_switches])
