"""The native stepper as Python sees it. It knows smooth equations and their switches, and no model."""

import ctypes
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from odeml.dynamics.native.emit import MachineCode
from odeml.dynamics.native.library import native_advance
from odeml.dynamics.native.workspace import FULL, N_SCANNED, N_STAGES, Workspace
from odeml.vectorized import Array

# From so many states on, they are reordered to make the Jacobian a narrow band.
FEWEST_REORDERED = 16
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

    The arguments are x, p, the `signals` with the time at `time_place` among them, and the modes.
    """

    def __init__(
        self, parts: Sequence[ca.SX], time_place: int, rhs: ca.SX, switches: ca.SX, algebraic: Sequence[bool]
    ) -> None:
        x, p, signals, modes = parts
        self.n, self.n_parameters, self.n_switches = x.numel(), p.numel(), modes.numel()
        self.first_signal = self.n + self.n_parameters
        self.time_slot, self.first_mode = self.first_signal + time_place, self.first_signal + signals.numel()
        self.mass = 1.0 - np.array(algebraic, float)
        # Forward differentiation keeps a NaN in a branch that is not taken out of the slopes.
        jacobian = ca.jacobian(rhs, ca.vertcat(x, p), {"allow_reverse": False})
        self.rows, self.columns = (np.array(part, np.int64) for part in jacobian.sparsity().get_triplet())
        self.code = MachineCode(ca.vertcat(*parts), [rhs, ca.vertcat(ca.SX(0, 1), *jacobian.nonzeros()), switches])
        rows, columns = self.rows[self.columns < self.n], self.columns[self.columns < self.n]
        self.place = np.arange(self.n, dtype=np.int64)
        if self.n >= FEWEST_REORDERED:
            from scipy.sparse import csr_array
            from scipy.sparse.csgraph import reverse_cuthill_mckee

            pattern = csr_array((np.ones(len(rows)), (rows.astype("i4"), columns.astype("i4"))), (self.n, self.n))
            self.place[reverse_cuthill_mckee(pattern)] = np.arange(self.n)
        self.band = int(np.abs(self.place[rows] - self.place[columns]).max(initial=0))


class Stepper:
    """`y` has the states in column 0 and their slopes in the others, of which the parameters' come last.

    `feed` is added to y'. Over a stretch, each signal among the `arguments` is `base` + `rate` * elapsed time.
    """

    def __init__(self, kernels: Kernels, y: Array, tolerance: float, most_steps: int) -> None:
        n, width = y.shape
        self.kernels, self.w, self._arrays = kernels, Workspace(), dict[str, Array]()
        w, self._advance = self.w, native_advance()
        for name in ("n", "n_parameters", "n_switches", "first_signal", "time_slot", "first_mode", "band"):
            setattr(w, name, getattr(kernels, name))
        w.width, w.n_entries, w.culprit = width, len(kernels.rows), -1
        w.tolerance, w.steps_left, w.step, w.longest = tolerance, most_steps, np.inf, np.inf
        w.rhs_kernel, w.slope_kernel, w.switch_kernel = kernels.code.addresses
        for name in ("mass", "rows", "columns", "place"):
            self.share(name, getattr(kernels, name))
        n_points, n_systems, size = N_STAGES + 2, (N_STAGES + 1) // 2, n * width
        private = {
            "z": N_STAGES * size,
            "residuals": n_points * size,
            "entries": n_points * len(kernels.rows),
            "point": size,
            "rounding": n,
            "weights": size,
            "work": 2 * n_systems * size,
            "factors": 2 * n_systems * n * (3 * kernels.band + 1),
            "coupled": N_STAGES * n * 3 * N_STAGES * (kernels.band + 1) * (width > 1),
            "pivots": (n_systems + N_STAGES) * n,
            "basis": N_STAGES,
            "margins": N_SCANNED * kernels.n_switches,
        }
        address = self.share("z", np.zeros(sum(private.values()))).ctypes.data
        for name, length in private.items():
            setattr(w, name, address)
            address += 8 * length
        self.y, self.feed = self.share("y", np.array(y, float, order="C")), self.share("feed", np.zeros(y.shape))
        self.arguments, self.base, self.rate = (
            self.share(name, np.zeros(kernels.first_mode + kernels.n_switches))
            for name in ("arguments", "base", "rate")
        )
        self.largest, self.floor, self._slopes = (self.share(k, np.zeros(n)) for k in ("largest", "floor", "slopes"))
        self.depth, self.least = (
            self.share("depth", np.full(n, USUAL_DEPTH)),
            self.share("least", np.full(width, LEAST_SLOPE)),
        )
        self.typical = self.share("typical", np.zeros(n))
        self._switched, self.modes = self.share("switched", np.zeros(3 * w.n_switches)), self.arguments[w.first_mode :]
        self.rate[w.time_slot], self.history = 1.0, np.empty((0, 2 + (N_STAGES + 1) * n))

    @property
    def time(self) -> float:
        return float(self.arguments[self.w.time_slot])

    def share(self, name: str, array: Array) -> Array:
        """Hand an array to the native code, and keep it alive."""
        self._arrays[name] = array
        setattr(self.w, name, array.ctypes.data)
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
        self.largest[:] = np.fmax(self.largest, np.abs(self.y[:, 0]))
        least = np.where(self.kernels.mass > 0, LEAST_SHARE, LEAST_ALGEBRAIC_SHARE) * self.largest.max()
        has_size = (self.largest > 0) & (self.kernels.mass > 0)
        self.floor[:] = np.where(has_size, 0.0, np.where(least > 0, least, LEAST_SIZE))

    def begin(self, start: float, end: float) -> None:
        """Begin a stretch, whose `base` and `rate` are set."""
        w = self.w
        w.start, w.end, w.elapsed, self.base[w.time_slot] = start, end, 0.0, start
        self.arguments[w.first_signal : w.first_mode] = self.base[w.first_signal : w.first_mode]

    def advance(self) -> int:
        while (status := self._advance(ctypes.addressof(self.w))) == FULL:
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
