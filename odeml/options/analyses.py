"""The options that each analysis has of its own."""

from dataclasses import dataclass
from typing import Any

from odeml.options.converters import (
    as_fraction,
    as_limits,
    as_name,
    as_positive,
    as_ranges,
    as_sets,
    as_table,
    number_that,
    one_of,
    several,
    whole_number,
)
from odeml.options.group import Group, option
from odeml.options.method_table import METHODS


@dataclass(frozen=True)
class CompareOptions(Group):
    methods: tuple[str, ...] = option(several(one_of(*METHODS)), ("penalty", "constrained"))
    truth: Any = option(as_table)
    holdout: float | None = option(number_that("a fraction from 0 to below 1", lambda x: 0 <= x < 1))


@dataclass(frozen=True)
class StudyOptions(Group):
    jobs: int | None = option(whole_number(1))
    scheduler: str | None = option(as_name)


@dataclass(frozen=True)
class ProfileOptions(Group):
    parameters: tuple[str, ...] | None = option(several(as_name))
    level: float = option(as_fraction, 0.95)


@dataclass(frozen=True)
class LandscapeOptions(Group):
    parameters: tuple[str, ...] | None = option(several(as_name))
    ranges: dict[str, tuple[float, float]] = option(as_ranges, named=True)
    points: int = option(whole_number(3, 1000), 15)


@dataclass(frozen=True)
class ObservabilityOptions(Group):
    observe: list[list[str]] | None = option(as_sets)
    size: int | None = option(whole_number(1))
    delays: tuple[float, ...] | None = option(several(as_positive))
    dimension: int | None = option(whole_number(1, 10_000))
    points: int = option(whole_number(1, 2000), 100)
    fix: tuple[str, ...] = option(several(as_name), ())


@dataclass(frozen=True)
class BasinOptions(Group):
    observe: list[list[str]] | None = option(as_sets)
    ways: tuple[str, ...] = option(several(one_of("box", "solution", "tube", "auto")), ("box",))
    trajectories: int = option(whole_number(1, 10_000), 3)
    guesses: int = option(whole_number(1, 10_000), 10)
    limits: dict[str, float] = option(as_limits, named=True)
    diagram: tuple[str, ...] | None = option(several(as_name))
    radius: float = option(as_positive, 1.5)
    points: int = option(whole_number(3, 1000), 13)


@dataclass(frozen=True)
class SampleOptions(Group):
    draws: int = option(whole_number(20, 1_000_000), 1000)
    chains: int = option(whole_number(1, 1000), 4)
    seed: int = option(whole_number(0), 0)
