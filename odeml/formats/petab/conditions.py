"""The periods of the experiments as inputs, first values, a steady start and events."""

import math
from collections.abc import Hashable

from odeml.errors import ModelError
from odeml.formats.formula import TIME, Call, Formula, ids_in, substituted
from odeml.formats.network import Event, Quantity
from odeml.formats.petab.choices import Choices
from odeml.formats.petab.problem import Period, Problem
from odeml.formats.writing import Beginning


class Conditions:
    """Changes the problem's network. `is_steady` is 1 in the experiments that start steady, and `starts` their times.

    What keeps one value after the start is an input, or a rule over inputs. Any other target is a state.
    """

    def __init__(self, problem: Problem, choices: Choices) -> None:
        self._problem, self._network, self._choices = problem, problem.network, choices
        self._before: dict[Hashable, Period] = {}
        self._periods: dict[Hashable, list[Period]] = {}
        for name, periods in problem.experiments.items():
            self._before |= {name: periods[0]} if periods[0].time == -math.inf else {}
            self._periods[name] = periods[name in self._before :]
        self.starts = {name: periods[0].time for name, periods in self._periods.items()}
        self.is_steady = choices.among("starts_steady", {name: float(name in self._before) for name in self._periods})
        self._start = choices.among("start_time", self.starts)
        changed = (name for periods in problem.experiments.values() for period in periods for name in period.changes)
        targets = [self._network.quantities[name] for name in dict.fromkeys(changed)]
        self._states = self._find_states({target.id for target in targets})
        for target in targets:
            self._set_up(target)
        self._add_events()

    def _find_states(self, targets: set[str]) -> set[str]:
        """Find the targets that change later on, or whose new value depends on what they and others were before."""
        network = self._network
        states = network.states() | {q.id for q in network.quantities.values() if q.kind == "species"}
        states |= {name for periods in self._periods.values() for period in periods[1:] for name in period.changes}
        for name, periods in self._periods.items():
            for period in periods[:1] + ([self._before[name]] if name in self._before else []):
                for target, value in period.changes.items():
                    if not (read := network.reads(value)).isdisjoint({TIME, *states, *targets}):
                        states |= {target, *(read & targets)}
        return states

    def _first_value(self, target: Quantity, name: Hashable) -> Formula:
        changes = self._before.get(name, self._periods[name][0]).changes
        if (value := changes.get(target.id, target.value)) is None or (
            target.value is None and target.id in ids_in(value)
        ):
            raise ModelError(f"{target.origin}: '{target.id}' has no value in the experiment '{name}'")
        return value if target.value is None else substituted(value, {target.id: target.value})

    def _later_value(self, target: Quantity, name: Hashable) -> Formula | None:
        """Give the value that a steady start is followed by. In version 1 a parameter goes back to the model's."""
        is_reset = self._problem.version == 1 and target.id not in self._states
        return self._periods[name][0].changes.get(target.id, target.value if is_reset else None)

    def _set_up(self, target: Quantity) -> None:
        first = {name: self._first_value(target, name) for name in self._periods}
        if target.id in self._states:
            target.value = self._choices.among(f"{target.id}_start", first)
            return
        later = {name: value for name in self._before if (value := self._later_value(target, name)) is not None}
        value = self._choices.among(target.id, first | later, first, is_own_name=True)
        target.given, target.may_vary = value == target.id, False
        follows = later and isinstance(value, Call | str) and not target.given
        target.value, target.rule = (None, value) if follows else (value, None)

    def _add_events(self) -> None:
        for k in range(not self._before, max(map(len, self._periods.values()))):
            periods = {
                name: own[k] for name, own in self._periods.items() if k < len(own) and (k or name in self._before)
            }
            assignments = {}
            for target in dict.fromkeys(
                name for own in periods.values() for name in own.changes if name in self._states
            ):
                values = {name: periods.get(name, Period(0.0)).changes.get(target, target) for name in self._periods}
                assignments[target] = self._choices.among(f"{target}_period{k + 1}", values)
            if assignments:
                usual = next(iter(periods.values())).time
                times = {name: periods[name].time if name in periods else usual for name in self._periods}
                time = self._choices.among(f"period{k + 1}_time", times) if k else self._start
                about = "", f"period {k + 1} begins", "the table of conditions"
                self._network.events.append(Event(*about, time, assignments, is_change=True))

    def beginning(self) -> Beginning:
        clock = None
        if self._before and any(self.starts.values()):
            clocks = {name: 0.0 if name in self._before else start for name, start in self.starts.items()}
            clock = self._choices.among("first_time", clocks)
        return Beginning(self._start, bool(self._before), dict(self._choices.changes), self._problem.version > 1, clock)
