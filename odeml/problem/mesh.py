"""Meshes for Radau collocation: a polynomial on each element, through its start and its Radau points."""

from dataclasses import dataclass
from functools import cache, cached_property, reduce
from math import prod
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.data.dataset import Experiment, distinct_values
from odeml.native.stepper.workspace import radau_nodes

# With few samples, each ends an element; with many, an element may hold several.
FEW_SAMPLES = 60


@dataclass(frozen=True)
class Scheme:
    """On the unit interval. `nodes` start with 0; `slopes[j, i]` is the slope at node j of the basis polynomial i."""

    nodes: Array
    slopes: Array
    quadrature: Array

    def basis(self, s: Any) -> list[Any]:
        """Return the Lagrange polynomials at s: a number, an array or a Pyomo expression."""
        nodes = self.nodes.tolist()
        gaps = [s - node for node in nodes]
        return [
            prod(gaps[:i] + gaps[i + 1 :], start=1 / prod(own - other for other in nodes if other != own))
            for i, own in enumerate(nodes)
        ]

    @cached_property
    def _others(self) -> Array:
        """List the other nodes, in a column for each node."""
        return np.column_stack([np.delete(self.nodes, i) for i in range(len(self.nodes))])

    @cached_property
    def _denominators(self) -> Array:
        return (self.nodes - self._others).prod(axis=0)[:, None]

    def weights(self, s: Array) -> Array:
        """Give `basis` for an array, with a row for each polynomial, in a few operations."""
        products = np.ones((len(self.nodes), len(s)))
        for others in self._others:
            products *= s - others[:, None]
        return products / self._denominators


@cache
def radau(n_stages: int) -> Scheme:
    nodes = radau_nodes(n_stages)
    powers = np.arange(n_stages + 1)
    values = nodes[:, None] ** powers
    slopes = (powers * nodes[:, None] ** (powers - 1).clip(0)) @ np.linalg.inv(values)
    return Scheme(nodes, slopes, np.linalg.solve(values[1:, :-1].T, 1 / powers[1:]))


@dataclass(frozen=True)
class Mesh:
    """Element e runs from `cuts[e]` to `cuts[e + 1]`, and starts at the point e * n_stages."""

    cuts: Array
    n_stages: int

    @property
    def scheme(self) -> Scheme:
        return radau(self.n_stages)

    @cached_property
    def lengths(self) -> Array:
        return self.cuts[1:] - self.cuts[:-1]

    @cached_property
    def points(self) -> Array:
        inner = self.cuts[:-1, None] + self.lengths[:, None] * self.scheme.nodes[1:]
        inner[:, -1] = self.cuts[1:]
        return np.concatenate([self.cuts[:1], inner.ravel()])

    def locate(self, times: Array) -> tuple[Array, Array]:
        """Give for each time its element and how far through it lies.

        At a cut that is the earlier element or, in a mesh with jumps, which are elements of no length, the later.
        """
        if (shortest := self.lengths.min()) > 0:
            elements = (np.searchsorted(self.cuts, times - 1e-7 * shortest) - 1).clip(0, len(self.lengths) - 1)
            return elements, (times - self.cuts[elements]) / self.lengths[elements]
        elements = (np.searchsorted(self.cuts, times, side="right") - 1).clip(0, len(self.lengths) - 1)
        lengths = self.lengths[elements]
        return elements, np.divide(times - self.cuts[elements], lengths, out=np.ones(len(times)), where=lengths > 0)

    def interpolate(self, values: Array, times: Array) -> Array:
        """Interpolate from rows at the points to rows at `times`; constant beyond the ends."""
        elements, fractions = self.locate(times)
        weights = self.scheme.weights(fractions.clip(0, 1))
        firsts = elements * self.n_stages
        return reduce(np.add, (w[:, None] * values[firsts + i] for i, w in enumerate(weights)))

    def split(self, counts: Array) -> "Mesh":
        """Split each element into that many equal parts."""
        if (counts == 1).all():
            return self
        elements = np.repeat(np.arange(len(counts)), counts)
        parts = np.arange(len(elements)) - np.repeat(np.cumsum(counts) - counts, counts)
        starts = self.cuts[elements] + self.lengths[elements] * parts / counts[elements]
        return Mesh(np.append(starts, self.cuts[-1]), self.n_stages)

    def as_fine_as(self, other: "Mesh") -> "Mesh":
        """Split so that its elements are about as short as the other's at the same times."""
        counts = np.diff(np.interp(self.cuts, other.cuts, np.arange(len(other.cuts))))
        return self.split(np.ceil(counts - 0.3).astype(int).clip(1))

    def limited(self, longest: float) -> "Mesh":
        return self.split(np.ceil(self.lengths / longest - 1e-6).astype(int).clip(1))


def merged(first: Array, others: Array) -> Array:
    """Return the sorted times of `first`, and those of `others` that lie between them and differ by more than
    rounding."""
    first = distinct_values(first)
    if not len(others):
        return first
    others = np.unique(others[(others > first[0]) & (others < first[-1])])
    after = first.searchsorted(others)
    earlier = first[after - 1]
    later = first[after]
    slack = 1e-7 * (later - earlier) + 1e-13 * max(abs(first[0]), abs(first[-1]))
    distinct = np.minimum(later - others, others - earlier) > slack
    distinct[1:] &= others[1:] - others[:-1] > slack[1:]
    return np.sort(np.concatenate([first, others[distinct]]))


def mesh_through_samples(experiment: Experiment, required: Array, n_stages: int) -> Mesh:
    """Return the coarsest mesh that holds the `required` times, which include its ends, and every sample."""
    samples = experiment.times[(experiment.times >= required.min()) & (experiment.times <= required.max())]
    return Mesh(merged(np.append(samples, [required.min(), required.max()]), required), n_stages)


def mesh_with_step(experiment: Experiment, required: Array, dt: float, n_stages: int) -> Mesh:
    """Make elements no longer than dt that end at samples where they can, and grow no faster than by doubling."""
    candidates = mesh_through_samples(experiment, required, n_stages).cuts
    if len(candidates) <= FEW_SAMPLES:
        return Mesh(candidates, n_stages).limited(dt)
    stops = merged(candidates[[0, -1]], required)
    cuts = [candidates[0]]
    while cuts[-1] < candidates[-1]:
        last, following = cuts[-1], np.searchsorted(candidates, cuts[-1], side="right")
        stop = stops[np.searchsorted(stops, last + 1e-6 * (candidates[following] - last), side="right")]
        reach = min(last + min(dt, last - cuts[0]), stop) + 1e-6 * (candidates[following] - last)
        cuts.append(candidates[max(np.searchsorted(candidates, reach, side="right") - 1, following)])
    return Mesh(np.array(cuts), n_stages).limited(dt)
