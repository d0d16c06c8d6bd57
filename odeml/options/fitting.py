"""The options of `fit`, `simulate` and `predict`. They hold what was asked for, and never what a fit finds."""

from dataclasses import dataclass
from typing import Any

from odeml.options.converters import (
    as_assignments,
    as_finite,
    as_flag,
    as_fraction,
    as_held,
    as_name,
    as_non_negative,
    as_positive,
    as_schedule,
    as_table,
    as_time,
    as_weights,
    number_that,
    one_of,
    several,
    whole_number,
)
from odeml.options.group import Group, inner, option
from odeml.options.method_table import METHODS
from odeml.options.names import Weights
from odeml.options.tables import TableOptions

STARTS = ("auto", "data", "filter", "box", "simulate")


@dataclass(frozen=True)
class CostSettings(Group):
    """The grid and the weights of a cost. An estimator that chooses them works on a completed copy."""

    alpha: Any = option(as_schedule)
    grid: str | None = option(one_of("even", "radau"))
    mesh: str | None = option(one_of("steps"))
    dt: float | None = option(as_positive)
    hermite: str | None = option(one_of("model", "difference"))
    bounds: str | None = option(one_of("soft", "hard"))
    bound_weight: float = option(as_non_negative, 1000.0)
    data_weight: Weights = option(as_weights, named=True)
    model_weight: Weights = option(as_weights, named=True)
    smooth_weight: Weights = option(as_weights, named=True)
    history_weight: Weights = option(as_weights, named=True)


@dataclass(frozen=True)
class SolverOptions(Group):
    solver: str = option(one_of("auto", "ipopt", "lm"), "auto")
    refine: bool = option(as_flag, True)
    max_iterations: int = option(whole_number(1), 500)


@dataclass(frozen=True)
class SearchOptions(Group):
    start: Any = option(as_table, "auto")
    starts: int = option(whole_number(1, 100_000), 1)
    ignore_starts: bool = option(as_flag, False)


@dataclass(frozen=True)
class SegmentOptions(Group):
    """How a series is cut: into `segments` that need not join, and for shooting at `nodes` that must."""

    segments: int = option(whole_number(1), 1)
    separate: bool = option(as_flag, False)
    nodes: int | None = option(whole_number(1))


@dataclass(frozen=True)
class FilterOptions(Group):
    sweeps: int | None = option(whole_number(1))
    members: int = option(whole_number(10, 100_000), 400)
    process_noise: Weights = option(as_weights, named=True)


@dataclass(frozen=True)
class ExecutionOptions(Group):
    jobs: int | None = option(whole_number(1))
    scheduler: str | None = option(as_name, in_model=False)
    time_limit: float | None = option(as_positive)


@dataclass(frozen=True)
class Options(Group):
    """What every use of a model takes."""

    set: dict[str, float] = option(as_assignments, named=True)
    observe: tuple[str, ...] | None = option(several(as_name))
    seed: int = option(whole_number(0), 0)
    tables: TableOptions = inner(TableOptions)


@dataclass(frozen=True)
class FitOptions(Options):
    method: str = option(one_of(*METHODS), "penalty")
    fix: dict[str, float | None] = option(as_held, named=True)
    cost: CostSettings = inner(CostSettings)
    solving: SolverOptions = inner(SolverOptions)
    search: SearchOptions = inner(SearchOptions)
    cuts: SegmentOptions = inner(SegmentOptions)
    filters: FilterOptions = inner(FilterOptions)
    execution: ExecutionOptions = inner(ExecutionOptions)
    group: str | None = option(as_name)


@dataclass(frozen=True)
class PredictOptions(Options):
    since: float | None = option(as_finite)
    level: float = option(as_fraction, 0.95)
    dt: float | None = option(as_positive)
    group: str | None = option(as_name)


@dataclass(frozen=True)
class SimulateOptions(Options):
    dt: float | None = option(as_positive)
    until: float | None = option(as_finite)
    times: tuple[float, ...] | None = option(several(as_time))
    show: tuple[str, ...] | None = option(several(as_name))
    transient: float = option(as_non_negative, 0.0)
    noise: Weights = option(as_weights, named=True)
    snr: float | None = option(number_that("decibels between -300 and 300", lambda x: abs(x) <= 300))
