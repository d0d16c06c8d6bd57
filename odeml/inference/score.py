"""The likelihood at the values that the model gives, with no fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from odeml.basics.vectorized import Array
from odeml.dynamics.integrate import solution_points
from odeml.dynamics.system import system_of
from odeml.errors import NumericalError, OptionError, listing
from odeml.inference.likelihood import chi_squared, log_likelihood, log_prior
from odeml.options.names import assign
from odeml.problem.grids import sample_grids
from odeml.problem.rows import Reading, require_possible_noise, sum_of_squares
from odeml.problem.start import Path
from odeml.problem.task import Task


class Score(dict[str, Any]):
    """`log_likelihood`, `log_prior`, `chi2`, `rss` and `n_data`, as keys and as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name in self:
            return self[name]
        raise AttributeError(name)


def _first_states(task: Task, number: int, values: Array, given: Mapping[str, float]) -> Array:
    experiment, found = task.experiments[number], []
    start, p = task.span(experiment)[0], values[task.slots[number]]
    for state in task.model.states:
        stated = state.known.value if state.known and state.known.time_from(start) == start else None
        stated = stated or (state.guess if state.drift else None if state.known else state.history)
        if state.name in given:
            found.append(given[state.name])
        elif stated is not None:
            found.append(system_of(task.model).value(stated, p, experiment.inputs, start))
        else:
            raise OptionError(
                f"no value for {state.name} at the first time, {start:g}: "
                f"write {state.name}({start:g}) = ... in the model, or use --set {state.name}=VALUE"
            )
    return np.array(found, float)


def score_of(task: Task) -> Score:
    model, system, paths = task.model, system_of(task.model), []
    needed = [u for u in task.unknowns if not u.start_given and u.parameter.name not in model.unused]
    if missing := [unknown.name for unknown in needed]:
        raise OptionError(f"no value for {listing(missing)}: give one in the model, or with --set {missing[0]}=VALUE")
    given = assign("set", task.options.set, [*model.constants, *(u.name for u in task.unknowns), *model.state_names])
    values = np.array([u.start if u.fixed else given.get(u.name, u.start) for u in task.unknowns], float)
    for number, (experiment, times) in enumerate(zip(task.experiments, sample_grids(task))):
        p, first = values[task.slots[number]], _first_states(task, number, values, given)
        try:
            paths.append(Path(*solution_points(system, first, p, experiment, times)))
        except NumericalError as error:
            raise NumericalError(f"in '{experiment.name}', " * (len(task.experiments) > 1) + str(error)) from None
    require_possible_noise(reading := Reading.along(task, values, paths), everywhere=True)
    return Score(
        log_likelihood=log_likelihood(reading),
        log_prior=log_prior(task, values),
        chi2=chi_squared(reading),
        rss=sum_of_squares(task, reading.fitted),
        n_data=task.dataset.n_values,
    )
