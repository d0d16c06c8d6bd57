"""How often a fit finds the truth: the 2015 paper's success rates, and the 2006 paper's convergence diagrams."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from odeml.analysis.comparison import state_error
from odeml.analysis.study.running import Record, Study, failure_notes
from odeml.analysis.twins.twin import Twin, observing
from odeml.data.dataset import Doses, Experiment, Signal
from odeml.dynamics.integrate import integrate
from odeml.dynamics.runs.integration import Accuracy
from odeml.dynamics.simulation import run_simulation, start_time
from odeml.dynamics.system import system_of
from odeml.errors import NumericalError, OptionError, listing
from odeml.inference.findings import Findings
from odeml.inference.prediction import predict_experiment, prediction_error
from odeml.language.model import Model
from odeml.language.rewriting import tracking
from odeml.methods.dispatch import fit_task
from odeml.options.analyses import BasinOptions
from odeml.options.fitting import FitOptions, SimulateOptions
from odeml.problem.floor import on_noise_scale
from odeml.problem.start import Path, Start, random_parameters
from odeml.problem.task import Task
from odeml.problem.trials import without_empty_trials
from odeml.result import Result
from odeml.search.starts import from_box

CRITERIA = ("states", "parameters", "data", "prediction")
# The 2015 paper's choices, made relative: it predicts 3 time units after 15, and its tube is 15 wide in a box of 23.
HORIZON, TUBE = 0.2, 15 / 23
# Its limits on the errors of the states, the data and the prediction, in units of the noise's variance of 0.04.
USUAL_LIMITS = {"states": 0.25, "data": 1.125, "prediction": 12.5}
PARAMETER_LIMIT = 0.03  # relative


@dataclass(frozen=True)
class Setup:
    model: Model
    simulation: SimulateOptions
    inputs: Mapping[str, Signal]
    fitting: FitOptions
    doses: Doses | None = None

    @property
    def conditions(self) -> Experiment:
        return Experiment("", np.empty(0), {}, self.inputs, doses=self.doses)

    def twin(self, trajectory: int, longer: bool) -> tuple[Twin, float]:
        """Simulate a twin, and say when its fit ends.

        Whatever is observed, a trajectory and its noise stay the same.
        """
        options, until = replace(self.simulation, seed=self.simulation.seed + trajectory), self.simulation.until
        if until is None or options.times is not None:
            until = max(options.times or [np.inf])
        elif longer:
            options = replace(options, until=until + HORIZON * (until - start_time(self.model)))
        return Twin.simulate(self.model, options, self.conditions), until + 1e-9 * abs(until)

    def task(self, twin: Twin, names: list[str], until: float, **changes: object) -> Task:
        model = observing(self.model, names)
        model = tracking(model, [parameter.name for parameter in model.parameters if parameter.drift])
        dataset = without_empty_trials(model, twin.dataset(model.columns, until))
        return Task.of(model, dataset, self.fitting.changed(jobs=1, **changes))


def _guess(setup: Setup, task: Task, twin: Twin, way: str, rng: np.random.Generator) -> Start:
    times, box = task.dataset.times, from_box(task, [task.dataset.times], rng)
    parameters, truth = random_parameters(task, rng), twin.truth.at(times)
    if way == "box":
        return Start(parameters, box.paths)
    if way == "tube":
        widths = np.array([state.upper - state.lower for state in task.model.states])
        return Start(parameters, [Path(times, truth + TUBE * widths * rng.uniform(-1, 1, truth.shape))])
    other = run_simulation(
        setup.model, replace(setup.simulation, seed=int(rng.integers(2**31, 2**32))), setup.conditions
    )
    first, experiment = np.array([values[0] for values in other.states.values()]), task.experiments[0]
    return Start(
        parameters,
        [
            Path(
                times,
                integrate(system_of(task.model), first, parameters[task.slots[0]], experiment, times, Accuracy(1e-6)),
            )
        ],
    )


def _parameter_error(fit: Result, twin: Twin) -> float:
    pairs = [
        (fit.parameter_values[n].value, v)
        for n, v in twin.parameters.items()
        if n in fit.parameter_values and n not in fit.model.noise_parameters
    ]
    return max((abs(found - true) / (abs(true) or 1.0) for found, true in pairs), default=0.0)


def _one_fit(setup: Setup, case: tuple[str, list[str], int, int]) -> Record:
    way, names, trajectory, guess = case
    twin, until = setup.twin(trajectory, longer=True)
    task = setup.task(twin, names, until, start="auto", seed=setup.fitting.seed + guess)
    if way != "auto":
        start = _guess(setup, task, twin, way, np.random.default_rng([setup.fitting.seed, guess]))
        task = task.with_options(start=replace(start, guess=True))
    fit, system, experiment = fit_task(task), system_of(task.model), task.experiments[0]
    try:
        predicted = prediction_error(
            [predict_experiment(fit, 0, None, None, twin.dataset(task.model.columns).experiments[0])]
        )
    except OptionError:
        predicted = np.nan
    except NumericalError:
        predicted = np.inf
    p = [twin.parameters.get(name, np.nan) for name in task.model.parameter_names]
    u, delayed = (
        system.inputs_at(twin.experiment.inputs, times := experiment.times),
        system.delayed_at(p, twin.experiment.inputs, times, twin.truth.at),
    )
    clean = zip(task.model.observables, system.signal_at(twin.truth.at(times).T, p, u, times, delayed))
    pairs = np.array(
        [[on_noise_scale(o, experiment.measured[o.column]), on_noise_scale(o, signal)] for o, signal in clean]
    )
    return {
        "states": state_error(fit, [twin.truth]),
        "parameters": _parameter_error(fit, twin),
        "data": fit.rss / fit.n_data,
        "prediction": predicted,
        "noise variance": max(np.mean((pairs[:, 0] - pairs[:, 1]) ** 2), 1e-4 * pairs[:, 1].var(axis=1).mean()),
        "warnings": " ".join(warning.code for warning in fit.warnings),
    }


def _rates(successes: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Give the success rates in percent, each with its binomial standard error (2015, Eq. 34)."""
    groups = successes.groupby(by, sort=False)
    table = groups.size().to_frame("fits")
    for criterion in CRITERIA:
        table[criterion] = rate = 100 * groups[criterion].mean()
        table[f"{criterion} stderr"] = np.sqrt(rate * (100 - rate) / table["fits"])
    return table


def success_rates(setup: Setup, sets: list[list[str]], options: BasinOptions, study: Study) -> Findings:
    setup = replace(
        setup, model=observing(setup.model, [*setup.model.columns, *(name for names in sets for name in names)])
    )
    twin, until = setup.twin(0, longer=True)
    first = setup.task(twin, sets[0], until)
    if set(options.ways) != {"auto"}:
        from_box(first, [first.dataset.times[:1]], np.random.default_rng(0))  # refuses states without bounds at once
    cases = list(product(options.ways, sets, range(options.trajectories), range(options.guesses)))
    records = study.run(_one_fit, setup, cases)
    keys = pd.DataFrame(
        [(way, ",".join(names), *rest) for way, names, *rest in cases],
        columns=["start", "observe", "trajectory", "guess"],
    )
    fits = keys.join(pd.DataFrame(records, columns=[*CRITERIA, "noise variance", "warnings", "error"]))
    limits = (
        {name: factor * fits["noise variance"] for name, factor in USUAL_LIMITS.items()}
        | {"parameters": PARAMETER_LIMIT}
        | options.limits
    )
    successes = keys.assign(**{criterion: fits[criterion] <= limits[criterion] for criterion in CRITERIA})
    tables = {"trajectories": _rates(successes, ["start", "observe", "trajectory"]), "fits": fits.set_index(list(keys))}
    return Findings("basin", _rates(successes, ["start", "observe"]), tables, failure_notes(records))


def _one_guess(shared: tuple[Setup, list[str], tuple[str, ...]], offsets: tuple[float, float]) -> Record:
    setup, names, pair = shared
    twin, until = setup.twin(0, longer=False)
    starts = twin.parameters | {name: twin.parameters[name] * (1 + offset) for name, offset in zip(pair, offsets)}
    start = "data" if setup.fitting.search.start == "auto" else setup.fitting.search.start
    return {
        "error of the parameters": _parameter_error(
            fit_task(setup.task(twin, names, until, set=starts, start=start)), twin
        )
    }


def convergence_diagram(setup: Setup, names: list[str], options: BasinOptions, study: Study) -> Findings:
    """Fit with two parameters started at (1 + b) times the truth, for b on a grid, and the others at it."""
    pair, setup = options.diagram or (), replace(setup, model=observing(setup.model, [*setup.model.columns, *names]))
    known = setup.twin(0, longer=False)[0].parameters
    if len(set(pair)) != 2 or len(pair) != 2 or not all(known.get(name) for name in pair):
        raise OptionError(
            f"option 'diagram': expected two of the parameters {listing(n for n, v in known.items() if v)}"
        )
    axis = np.linspace(-options.radius, options.radius, options.points).round(12)
    cases = [
        (b1, b2) for b2 in axis.tolist() for b1 in axis.tolist() if np.hypot(b1, b2) <= options.radius * (1 + 1e-9)
    ]
    records = study.run(_one_guess, (setup, names, pair), cases)
    points = pd.DataFrame(cases, columns=[f"b({name})" for name in pair])
    points["error of the parameters"] = [record.get("error of the parameters", np.inf) for record in records]
    points["success"] = points["error of the parameters"] <= options.limits.get("parameters", PARAMETER_LIMIT)
    radii = pd.Index(np.hypot(*np.array(cases).T).round(9), name="r")
    rings = points["success"].groupby(radii).agg(["sum", "size"]).cumsum()
    table = pd.DataFrame({"starts": rings["size"], "mu": rings["sum"] / rings["size"]})
    r100 = float(table.index[table["mu"] == 1].max()) if table["mu"].iloc[0] == 1 else 0.0
    reach = "at least " * bool(points["success"].all())
    notes = [f"r100 = {reach}{r100:.3g}: every start within that radius reaches the truth", *failure_notes(records)]
    return Findings("diagram", table, {"starts": points}, notes, {"r100": r100})
