"""The native stepper as Python sees it. It knows smooth equations and their switches, and no model."""

import ctypes
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from odeml.basics.vectorized import Array
from odeml.native.library import native
from odeml.native.records import address
from odeml.native.stepper.emit import MachineCode
from odeml.native.stepper.layout import Layout
from odeml.native.stepper.workspace import N_SCANNED, N_STAGES, PAUSED, USUAL_DEPTH, Workspace

# Between two pauses, the steps times the numbers that each works on are about this many: some hundredths of a second.
WORK_PER_PAUSE = 200_000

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
        self.n = x.numel()
        self.n_parameters = p.numel()
        self.n_switches = modes.numel()
        self.first_signal = self.n + self.n_parameters
        self.time_slot = self.first_signal + time_place
        self.first_mode = self.first_signal + signals.numel()
        self.mass = 1.0 - np.array(algebraic, float)
        # Forward differentiation keeps a NaN in a branch that is not taken out of the slopes.
        jacobian = ca.jacobian(rhs, ca.vertcat(x, p), {"allow_reverse": False})
        self.rows, self.columns = (np.array(part, np.int64) for part in jacobian.sparsity().get_triplet())
        self._arguments = ca.vertcat(*parts)
        self._outputs = [rhs, ca.vertcat(ca.SX(0, 1), *jacobian.nonzeros()), switches]
        self.n_by_states = int((self.columns < self.n).sum())
        self.layout = Layout(self.mass, self.rows[: self.n_by_states], self.columns[: self.n_by_states])
        self._plans: dict[int, _Plan] = {}

    @cached_property
    def code(self) -> MachineCode:
        """Compile the kernels. A model that is solved exactly never needs them."""
        return MachineCode(self._arguments, self._outputs)

    def columns_for(self, varied: Array) -> Array:
        """Give the column of each of the Jacobian's entries, if only the `varied` parameters follow the states."""
        renumbered = np.full(self.first_signal, self.n + len(varied), np.int64)
        renumbered[: self.n] = np.arange(self.n)
        renumbered[self.n + varied] = self.n + np.arange(len(varied))
        return renumbered[self.columns]

    def plan_for(self, width: int) -> "_Plan":
        if width not in self._plans:
            self._plans[width] = _Plan(self, width)
        return self._plans[width]


class _Plan:
    """A workspace for up to so many columns, whose own arrays lie in one block of memory, at the `slices`.

    `words` are its fields, in which the address of that block is still to be added where `is_own`.
    """

    def __init__(self, kernels: Kernels, width: int) -> None:
        w = Workspace(width=width, n_entries=len(kernels.rows), culprit=-1, step=np.inf, longest=np.inf)
        for name in ("n", "n_by_states", "n_switches", "first_signal", "time_slot", "first_mode"):
            setattr(w, name, getattr(kernels, name))
        w.has_algebraic = not kernels.mass.all()
        n = kernels.n
        layout = kernels.layout
        # The record holds only addresses, so the plan keeps the matrices and the arrays alive.
        self._single = single = layout.single
        self._stages = stages = layout.coupled if width > 1 else single
        self._shared = {"mass": kernels.mass, "rows": kernels.rows, "columns": kernels.columns}
        self._shared |= {"place": layout.place, "single": single.record, "stages": stages.record}
        for name, array in self._shared.items():
            setattr(w, name, array.ctypes.data)
        n_points = N_STAGES + 2
        n_systems = (N_STAGES + 1) // 2
        size = n * width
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
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, length in lengths.items():
            setattr(w, name, 8 * self.size)
            self.slices[name] = slice(self.size, self.size + length)
            self.size += length
        self.words = np.frombuffer(bytes(w), np.int64)
        self.is_own = np.array([field[0] in lengths for field in Workspace._fields_], np.int64)
        self.steps_per_pause = 1 + WORK_PER_PAUSE // (size + len(kernels.rows))


class Stepper:
    """The work space of runs whose y has up to `width` columns: the states, and then their slopes.

    Over a stretch, each signal among the `arguments` is `base` + `rate` * elapsed time.
    """

    def __init__(self, kernels: Kernels, width: int) -> None:
        self.kernels = kernels
        self._plan = plan = kernels.plan_for(width)
        self._memory = np.zeros(plan.size)
        self._kept: dict[str, object] = {}
        self.w = Workspace.from_buffer((plan.words + plan.is_own * address(self._memory)).data)
        self.address = ctypes.addressof(self.w)
        self.arguments = self.array("arguments")
        self.array("depth")[:] = USUAL_DEPTH
        self.history = np.empty((0, 2 + (N_STAGES + 1) * kernels.n))

    def array(self, name: str) -> Array:
        """Give the array that a field of the workspace points to."""
        return self._memory[self._plan.slices[name]]

    @property
    def y(self) -> Array:
        return self.array("y")[: self.w.n * self.w.width].reshape(self.w.n, self.w.width)

    @property
    def time(self) -> float:
        return float(self.arguments[self.w.time_slot])

    def share(self, name: str, array: Array) -> Array:
        """Hand an array to the native code, and keep it alive."""
        self._kept[name] = array
        setattr(self.w, name, address(array))
        return array

    def load_kernels(self) -> None:
        if "code" not in self._kept:
            self._kept["code"] = code = self.kernels.code
            self.w.rhs_kernel, self.w.slope_kernel, self.w.switch_kernel = code.addresses

    def put_off_pause(self) -> None:
        self.w.until_pause = self._plan.steps_per_pause

    def keep_history(self, rows: Any = ()) -> None:
        """Keep each step as a row: its start, its end, and the states at its nodes. `rows` come first."""
        self.history = self.share("history", np.empty((2 * len(rows) + 64, self.history.shape[1])))
        self.history[: len(rows)] = np.reshape(rows, (-1, self.history.shape[1]))
        self.w.n_history = len(rows)
        self.w.history_room = len(self.history)

    def cross(self, start: float, end: float, base: Array, rate: Array) -> int:
        """Take y over one stretch, with signals that have this `base` and `rate`. Give how the stepper ended."""
        w = self.w
        self.load_kernels()
        signals = slice(w.first_signal, w.first_mode)
        self.array("base")[signals] = base
        self.array("rate")[signals] = rate
        w.start = start
        w.end = end
        status = PAUSED
        while status == PAUSED:
            self.put_off_pause()
            status = native("stepper")(w)
        return status

    def _call(self, kernel: str, results: str) -> Array:
        """Evaluate a kernel at the present states."""
        self.load_kernels()
        self.arguments[: self.w.n] = self.y[:, 0]
        _Kernel(getattr(self.w, kernel))(self.w.arguments, getattr(self.w, results))
        return self.array(results)

    def slopes(self) -> Array:
        """Give f at the present states, with the feed."""
        return self._call("rhs_kernel", "slopes") + self.array("feed")[: self.y.size : self.w.width]

    def own_slopes(self) -> Array:
        """Give the entries on the diagonal of the Jacobian, for the states that are not algebraic."""
        kernels = self.kernels
        entries = self._call("slope_kernel", "entries")[: len(kernels.rows)]
        return entries[(kernels.rows == kernels.columns) & (kernels.mass[kernels.rows] > 0)]

    def distances(self) -> Array:
        """Give how far each switch's margin is from zero."""
        return np.abs(self._call("switch_kernel", "switched")[: self.w.n_switches])
