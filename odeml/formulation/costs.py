"""The two costs, written on any frame. See docs/mathematics.md."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
from pyomo.core import Any as AnyValue
from pyomo.core import Constraint, Param
from pyomo.core.expr import Expr_if

from odeml.formulation.frame import Defect, Frame
from odeml.formulation.known import add_known_values, estimated_pasts
from odeml.formulation.measurements import add_priors
from odeml.formulation.templates import Family, Rows, alike_families, item, set_equations
from odeml.options.names import weights_by_name
from odeml.runtime.garbage import uncollected

DEFAULT_WEIGHTS = {"data_weight": 1.0, "model_weight": 1.0, "smooth_weight": 1000.0, "history_weight": 0.0}


def _weights(frame: Frame, name: str) -> Any:
    """Return the mutable Param of that name, added when it is first asked for."""
    m = frame.pyomo
    if m.component(name) is None:
        index_set = m.columns if name == "data_weight" else m.states
        values = weights_by_name(name, getattr(frame.settings, name), dict.fromkeys(index_set, DEFAULT_WEIGHTS[name]))
        m.add_component(name, Param(index_set, initialize=values, mutable=True))
    return m.component(name)


def _add_mean_square(frame: Frame, term: str, defect: Defect) -> None:
    family = defect.family
    share = defect.share(family.rows.index)

    def weight_with(factor: float) -> Any:
        def make() -> Any:
            return (1 - frame.pyomo.alpha) * _weights(frame, f"{term}_weight")[defect.name] * factor

        return frame.once(0, (term, defect.name, factor), make)

    if isinstance(share, float):
        frame.add_cost(term, defect.name, weight_with(share), family)
    else:
        weighted = Family(
            family.rows, lambda n: defect.share(n) ** 0.5 * family.rule(n), shortcut=share**0.5 * family.term
        )
        frame.add_cost(term, defect.name, weight_with(1), weighted)


def _add_random_walk(frame: Frame, term: str, name: str, weight: Any, points: range) -> None:
    """Return the sum of (change)^2 / (time step), from each of the points to the next."""
    m = frame.pyomo
    # On a Radau mesh the past ends at the very time at which the present begins.
    least = 1e-3 * max(np.diff(frame.times[points.start : points.stop + 1]).mean(), 0.0)

    def change(n: Any) -> Any:
        step = item(m.time, n + 1) - item(m.time, n)
        return (item(m.state, n + 1, name) - item(m.state, n, name)) / Expr_if(step > 0, step, least) ** 0.5

    frame.add_cost(term, name, weight, Family(Rows(points), change))


def _outside(value: Any, lower: float, upper: float) -> Any:
    distance = Expr_if(value > upper, value - upper, 0.0) if upper < np.inf else 0.0
    return Expr_if(value < lower, lower - value, distance) if lower > -np.inf else distance


def _add_soft_bounds(frame: Frame) -> None:
    m = frame.pyomo
    m.bound_weight = Param(initialize=frame.settings.bound_weight, mutable=True)

    def state_outside(name: str, lower: float, upper: float, n: Any) -> Any:
        return _outside(item(m.state, n, name), lower, upper)

    stretches = [(piece.points, frame.model.states) for piece in frame.pieces]
    stretches += [(piece.past_points, (state,)) for piece, state in estimated_pasts(frame)]
    for points, states in stretches:
        rows = Rows(points)
        by_bounds: dict[tuple[float, float], list[str]] = defaultdict(list)
        for state in states:
            if np.isfinite([state.lower, state.upper]).any():
                by_bounds[state.lower, state.upper].append(state.name)
        families: dict[str, Family] = {}
        for bounds, names in by_bounds.items():
            rules = [partial(state_outside, name, *bounds) for name in names]
            families.update(zip(names, alike_families(rows, rules, {(id(m.state), names[0]): names})))
        for state in states:
            if state.name in families:
                frame.add_cost("bounds", state.name, m.bound_weight, families[state.name])
    for unknown, searched in zip(frame.task.unknowns, frame.task.is_searched):
        lower, upper = unknown.parameter.lower, unknown.parameter.upper
        if searched and np.isfinite([lower, upper]).any():
            distance = _outside(m.param[unknown.name], lower, upper)
            frame.add_cost("bounds", unknown.name, m.bound_weight, Family(Rows([0]), lambda _, d=distance: d))  # type: ignore[misc]


def _complete(frame: Frame, data_share: dict[int, Any], noise_variance: float) -> Frame:
    frame.data_shares, frame.own_weights = data_share, _weights(frame, "data_weight").extract_values()
    frame.pyomo.unit_variance.set_value(frame.task.unit_variance or noise_variance)
    share = data_share[frame.pieces[0].first]
    add_priors(frame, share)
    for piece in frame.leading_pieces:
        frame.add_data_term(piece, data_share[piece.first])
    for piece, state in estimated_pasts(frame):
        if (weight := _weights(frame, "history_weight")[state.name]).value > 0:
            _add_random_walk(frame, "smooth", state.name, data_share[piece.first] * weight, piece.past_points)
    if not frame.hard_bounds:
        _add_soft_bounds(frame)
    add_known_values(frame)
    frame.finish()
    return frame


@uncollected()
def with_penalty_cost(frame: Frame, noise_variance: float = 1.0) -> Frame:
    """Write the penalty cost. Alpha and the weights are mutable Params, so one compiled model serves every stage.

    `noise_variance` is that of a weighted data residual; it puts priors and a drift's random walk on the data's scale.
    """
    m = frame.pyomo
    m.alpha = Param(initialize=frame.settings.alpha[-1], mutable=True)
    data_share = {piece.first: m.alpha / frame.n_times(piece) for piece in frame.pieces}
    for piece in frame.leading_pieces:
        for defect in frame.defects(piece):
            frame.model_errors[defect.name].append(defect.family)
            _add_mean_square(frame, "model", defect)
        for defect in frame.roughness(piece):
            _add_mean_square(frame, "smooth", defect)
    for piece in frame.pieces:
        for state in frame.model.states:
            if state.drift:
                weight = data_share[piece.first] * noise_variance / state.drift**2
                _add_random_walk(frame, "drift", state.name, weight, piece.points[:-1])
    for family in frame.timing():
        frame.add_cost(
            "model", "timing", (1 - m.alpha) * _weights(frame, "model_weight")[frame.model.states[0].name], family
        )
    return _complete(frame, data_share, noise_variance)


@uncollected()
def with_constraints(frame: Frame, noise_variance: float) -> Frame:
    """Return the weighted sum of squared data residuals, with the equations as the constraints `equations[n,
    state]`."""
    families = [(defect.name, defect.family) for piece in frame.leading_pieces for defect in frame.defects(piece)]
    families += [(f"time of break {number}", family) for number, family in enumerate(frame.timing())]
    frame.pyomo.equations = Constraint(AnyValue)
    set_equations(frame.pyomo.equations, families)
    return _complete(frame, {piece.first: 1.0 for piece in frame.pieces}, noise_variance)
