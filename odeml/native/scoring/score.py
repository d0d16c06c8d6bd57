"""The entry point of the scoring: the terms' values, their weights, and then their slopes. For Numba."""

import math
from typing import Any

import numpy as np

from odeml.native.formula_record import FormulaRecord, TapeRecord
from odeml.native.lanes import fill
from odeml.native.machine import compute
from odeml.native.primitives import integers, jit, reals, record_at
from odeml.native.records import CHUNK
from odeml.native.scoring.records import NO_GROUP, PartRecord, Scoring

part_at = record_at(PartRecord)
formula_at = record_at(FormulaRecord)
tape_at = record_at(TapeRecord)


@jit
def _input(w: Any, part: Any, term: int, slot: int) -> float:
    if slot < part.n_states:
        return reals(w.states)[integers(part.rows)[term] * w.n_sampled + integers(part.states)[slot]]
    own = slot - part.n_states
    if own < part.n_parameters:
        return reals(w.unknowns)[integers(part.parameters)[term * part.n_parameters + own]]
    return reals(part.given)[term * part.n_given + own - part.n_parameters]


@jit
def _run(w: Any, part: Any, tape: Any, first: int, n: int) -> None:
    """Run a tape for n terms, from the one numbered `first`."""
    for k in range(tape.n_used):
        slot = integers(tape.used)[k]
        for term in range(n):
            reals(w.slots)[CHUNK * slot + term] = _input(w, part, first + term, slot)
    for k in range(tape.n_constants):
        fill(w.slots + 8 * CHUNK * (tape.first_constant + k), reals(tape.constants)[k], n)
    compute(tape.steps, tape.n_steps, w.slots, 8 * CHUNK, n)


@jit
def _find_values(w: Any, part: Any) -> None:
    tape = tape_at(formula_at(part.formula).values)
    found = reals(w.slots + 8 * CHUNK * integers(tape.results)[0])
    part.cost = 0.0
    for first in range(0, part.n_rows, CHUNK):
        n = min(CHUNK, part.n_rows - first)
        _run(w, part, tape, first, n)
        # A sum of sums rounds less.
        total = 0.0
        for k in range(n):
            reals(part.values)[first + k] = found[k]
            total += found[k] * found[k] if part.is_square else found[k]
        part.cost += total


@jit
def _weigh(w: Any) -> None:
    """Add up the cost. Each group counts with the variance that suits its residuals best."""
    w.cost = 0.0
    for group in range(NO_GROUP, w.n_groups):
        total = 0.0
        n_rows = 0
        for k in range(w.n_parts):
            part = part_at(integers(w.parts)[k])
            if part.group == group:
                total += part.weight * (part.cost + part.least)
                n_rows += part.n_rows
        variance = 1.0 if group == NO_GROUP else total / n_rows
        w.cost += total if group == NO_GROUP else n_rows * math.log(variance)
        for k in range(w.n_parts):
            part = part_at(integers(w.parts)[k])
            if part.group == group:
                part.factor = part.weight / variance


@jit
def _chain(w: Any, part: Any, term: int, target: int, n_columns: int) -> None:
    """Write a term's slopes by its columns, after the tape of the slopes has run for its chunk."""
    formula = formula_at(part.formula)
    tape = tape_at(formula.slopes)
    for k in range(part.n_kinds * n_columns):
        reals(target)[k] = 0.0
    for e in range(tape.n_results):
        found = reals(target + 8 * n_columns * integers(formula.rows)[e])
        slope = reals(w.slots)[CHUNK * integers(tape.results)[e] + term % CHUNK]
        moving = integers(formula.columns)[e]
        if moving < part.n_states:
            state = integers(part.rows)[term] * w.n_sampled + integers(part.states)[moving]
            sampled = reals(w.slopes + 8 * w.width * state)
            for c in range(w.width):
                found[c] += slope * sampled[c]
        else:
            found[w.width * (part.n_states > 0) + moving - part.n_states] += slope


@jit
def _add_term(w: Any, part: Any, term: int, n_columns: int) -> None:
    """Add a term's chained slopes to the gradient, and to one of two halves that the matrix is the sum of."""
    places = integers(w.places)
    n_sampled = n_columns - part.n_parameters
    for c in range(n_sampled):
        places[c] = integers(w.columns)[integers(part.rows)[term] * w.width + c]
    for c in range(part.n_parameters):
        places[n_sampled + c] = integers(part.own_columns)[term * part.n_parameters + c]
    pull = part.factor * (reals(part.values)[term] if part.is_square else 0.5)
    for c in range(n_columns):
        reals(w.gradient)[places[c]] += pull * reals(w.chained)[c]
    for kind in range(0 if part.is_square else 1, part.n_kinds):
        root = reals(w.chained + 8 * n_columns * kind)
        for a in range(n_columns):
            if root[a] != 0:
                row = reals(w.matrix + 8 * w.size * places[a])
                weighted = part.factor * root[a]
                for b in range(a):
                    row[places[b]] += weighted * root[b]
                row[places[a]] += 0.5 * weighted * root[a]


@jit
def _find_slopes(w: Any, part: Any) -> None:
    tape = tape_at(formula_at(part.formula).slopes)
    n_columns = w.width * (part.n_states > 0) + part.n_parameters
    for term in range(part.n_rows):
        if term % CHUNK == 0:
            _run(w, part, tape, term, min(CHUNK, part.n_rows - term))
        target = w.chained if w.gradient else part.slopes + 8 * term * part.n_kinds * n_columns
        _chain(w, part, term, target, n_columns)
        if w.gradient:
            _add_term(w, part, term, n_columns)


@jit
def _add_halves(w: Any) -> float:
    """Add the matrix's transpose to it. Give a sum that is finite only if the free values' slopes are."""
    matrix = reals(w.matrix)
    total = 0.0
    for i in range(w.size - 1):
        for j in range(i + 1):
            entry = matrix[i * w.size + j] + matrix[j * w.size + i]
            matrix[i * w.size + j] = entry
            matrix[j * w.size + i] = entry
        total += reals(w.gradient)[i] + matrix[i * w.size + i]
    return total


def score(w: Any) -> int:
    """Say whether the cost, and whatever was added up, is finite."""
    for k in range(w.n_parts):
        _find_values(w, part_at(integers(w.parts)[k]))
    _weigh(w)
    if not w.with_slopes:
        return abs(w.cost) < np.inf
    for k in range(w.size * (w.size + 1) if w.gradient else 0):
        reals(w.gradient)[k] = 0.0
    for k in range(w.n_parts):
        _find_slopes(w, part_at(integers(w.parts)[k]))
    return abs(w.cost + (_add_halves(w) if w.gradient else 0.0)) < np.inf


ENTRY = score, Scoring
