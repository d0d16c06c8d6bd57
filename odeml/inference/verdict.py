"""Do the residuals look like noise? See "The verdict" in docs/mathematics.md."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import bdtr, chdtr, chdtrc, chdtri, fdtr, fdtrc, ndtri

from odeml.basics.vectorized import Array
from odeml.data.dataset import distinct_values
from odeml.inference.likelihood import quantile_residuals
from odeml.language.model import Observable
from odeml.problem.floor import LEAST_NOISE, Floor, noise_floor, on_noise_scale, robust_size, signal_size
from odeml.problem.rows import Reading, data_errors
from odeml.problem.solution import FitWarning, Solution
from odeml.problem.task import Task

# Sums over blocks are tested while there are so many blocks; their products must add up to so many of their own sigmas.
FEWEST_BLOCKS, LEAST_SIGMAS = 12, 2.5
WINDOWS = (32, 128, 512)
# Residuals below this share of the stated variance, or this many times the least noise, are too small to matter.
SLIGHT_VARIANCE, EXACT_FIT = 0.25, 3
# A fit that takes these shares of the data's degrees of freedom is flexible, and flexible enough to follow the noise.
FLEXIBLE, FOLLOWING = 0.25, 0.5
# With fewer values than this, residuals above this share of the signal could hide a local minimum.
FEW_TO_TELL, VAGUE = 100, 0.4

# The chance that each kind of test objects to a fit that is right.
FALSE_ALARM = 1e-3
# With no more values than this a test has little power, so it may object this often.
FEW_VALUES, FALSE_ALARM_IF_FEW = 60, 1e-2
# Differences of these sizes are of no practical weight, however significant.
LEAST_EXCESS, LEAST_CORRELATION, LEAST_POWER = 1.3, 0.05, 0.1
# Fitting alone makes neighbours no more alike than this.
MOST_INDUCED = 0.3
MOST_COLUMNS_NAMED = 3
# Values follow a course if noise alone would scatter them so widely with less than this chance. A fit that leaves this
# share of their variance is then no better than a constant.
SIGNAL_CHANCE, UNEXPLAINED = 0.1, 0.9


@dataclass
class Verdict:
    """A `doubtful` fit passes the tests, but in a way that a local minimum could too. `excess` is the largest ratio
    of a column's residuals to its noise floor."""

    warnings: list[FitWarning] = field(default_factory=list)
    doubtful: bool = False
    excess: float = 0.0

    @property
    def poor(self) -> bool:
        return any(warning.code == "poor_fit" for warning in self.warnings)


def running_mean(values: Array, width: int) -> Array:
    """Average over each full window."""
    sums = np.zeros(len(values) + 1)
    values.cumsum(out=sums[1:])
    return (sums[width:] - sums[:-width]) / width


def _correlation(task: Task, series: list[Array], chance: float) -> float | None:
    """Return the correlation of neighbouring residuals, or of sums over blocks, or within a window, if it is
    significant."""
    n = sum(map(len, series))
    # What each experiment fits for itself leaves the same pattern in all, which enough of them would make significant.
    n_own = (len(series) - 1) * (len(task.model.states) + task.is_searched.sum() / len(task.experiments))
    widths = [2**k for k in range(20) if n >= FEWEST_BLOCKS * 2**k]
    blocks = series
    for width in widths:
        if width > 1:
            blocks = [part[:-1:2] + part[1::2] for part in blocks]
        products = np.concatenate([part[1:] * part[:-1] for part in blocks])
        rho = products.sum() / (sum(part @ part for part in blocks) or 1.0)
        # The second condition guards against noise of uneven size, which a few large products would dominate.
        significant = rho * len(products) ** 0.5 > -ndtri(chance / len(widths))
        least = max(LEAST_CORRELATION, min(n_own * width / (2 * n), MOST_INDUCED))
        if significant and rho > least and products.sum() > LEAST_SIGMAS * np.linalg.norm(products):
            return float(rho)
    for part in series:
        pair_squares = (part[1:] ** 2 + part[:-1] ** 2) / 2
        pair_products = part[1:] * part[:-1]
        for width in (w for w in WINDOWS if 2 * w < len(part)):
            squares = running_mean(pair_squares, width)
            rho = (running_mean(pair_products, width) / (squares + 1e-9 * squares.max() + 1e-300)).max()
            if rho * np.sqrt(width) > -ndtri(4 * chance / n):
                return float(rho)
    return None


def _period(series: list[Array], chance: float) -> float | None:
    """Fisher's test: give the period that holds too much of the residuals' power. Neighbours need not show it."""
    for part in (part for part in series if len(part) >= FEW_TO_TELL):
        powers = np.abs(np.fft.rfft(part, 2 * len(part))[1:]) ** 2
        share = 2 * powers.max() / (powers.sum() or 1.0)
        if share > LEAST_POWER and np.log(len(series) * len(part) / chance) < -len(part) / 2 * np.log1p(
            -min(share, 0.99)
        ):
            return float(2 * len(part) / (1 + powers.argmax()))
    return None


def _few_runs(task: Task, residuals: Array, chance: float) -> str | None:
    """Say how often the residuals of a short series change sign, with replicates averaged, if that is too seldom."""
    n_changes = n_pairs = 0
    for experiment, part in zip(task.experiments, task.dataset.by_experiment(residuals)):
        present = ~np.isnan(part) & (part != 0)
        times = experiment.times[present]
        distinct = distinct_values(times)
        if len(distinct) > FEW_TO_TELL:
            return None
        signs = np.bincount(distinct.searchsorted(times), part[present]) > 0
        n_changes, n_pairs = n_changes + int((signs[1:] != signs[:-1]).sum()), n_pairs + len(signs[1:])
    if not 0 < n_pairs < FEW_TO_TELL or bdtr(n_changes, n_pairs, 0.5) >= chance:
        return None
    return {0: "nowhere", 1: "only once"}.get(n_changes, f"only {n_changes} times")


def _loses_to_a_constant(task: Task, observable: Observable, errors: Array) -> bool:
    """Say whether the fit explains nothing of values that plainly follow a course."""
    if observable.states_noise and not task.has_plain_noise(observable):
        return False
    errors, floor = errors[~np.isnan(errors)], noise_floor(task.dataset, observable)
    values = on_noise_scale(observable, task.dataset.column(observable.column))
    total = values[~np.isnan(values)].var() * len(errors)
    has_course = (
        len(errors) > 2
        and fdtrc(len(errors) - 1, floor.freedom, total / (len(errors) - 1) / floor.below**2) < SIGNAL_CHANCE
    )
    return bool(has_course and errors @ errors > UNEXPLAINED * total and not task.knows_noise(observable))


def _worst_stretch(task: Task, residuals: Array) -> str:
    """Return the stretch that holds the largest sum of squares beyond the median's, and beyond the mean's."""
    best, ends = (-np.inf, ""), np.cumsum([len(experiment.times) for experiment in task.experiments])
    level = min(np.nanmean(residuals**2), 5 * np.nanmedian(residuals**2))
    for experiment, part in zip(task.experiments, np.split(residuals, ends[:-1])):
        if not (present := ~np.isnan(part)).any():
            continue
        times, sums = experiment.times[present], np.concatenate([[0], np.cumsum(part[present] ** 2 - level)])
        stop = int(np.argmax((sums - np.minimum.accumulate(sums))[1:])) + 1
        first = int(np.argmin(sums[:stop]))
        where = f"from {times[first]:.6g} to {times[stop - 1]:.6g}" if stop - first > 1 else f"at {times[first]:.6g}"
        name = f" in '{experiment.name}'" * (len(task.experiments) > 1)
        best = max(best, (sums[stop] - sums[first], f"{task.dataset.time_name} {where}{name}"))
    return best[1]


def worst_place(task: Task, fitted: Array) -> str:
    errors = data_errors(task, fitted)
    worst = max(
        task.model.observables,
        key=lambda o: np.nanmean(errors[o.column] ** 2) / noise_floor(task.dataset, o).below ** 2,
    )
    return f"'{worst.column}' for {_worst_stretch(task, errors[worst.column])}"


@dataclass
class _Column:
    """`excess` is the residuals' root mean square over the noise floor."""

    excess: float
    poor: str | None = None
    overfit: str | None = None
    bursts: bool = False
    vague: bool = False


def _judge_column(reading: Reading, observable: Observable, errors: Array, leverage: float) -> _Column:
    task, residuals = reading.task, errors
    name, present, is_short = observable.column, ~np.isnan(residuals), task.dataset.n_values <= FEW_VALUES
    chance = (FALSE_ALARM_IF_FEW if is_short else FALSE_ALARM) / len(task.model.observables)
    size, signal = np.sqrt(np.mean(residuals[present] ** 2)), signal_size(task.dataset, observable)
    floor, vague = noise_floor(task.dataset, observable), size > VAGUE * signal
    # Where the size is all that the noise leaves open, the data's own floor is a sharper test than the fitted size.
    plain = task.has_plain_noise(observable) and (task.approximate or not task.dataset.sides(name).any())
    if stated := task.knows_noise(observable) or not plain:
        exact = size <= EXACT_FIT * LEAST_NOISE * signal and not task.knows_noise(observable)
        if exact and not observable.noise.is_count:
            return _Column(0.0)
        residuals = np.where(present, quantile_residuals(reading, observable), np.nan)
        floor = Floor(1.0, 1.0, np.inf, True)
    elif size <= EXACT_FIT * LEAST_NOISE * signal and leverage < FOLLOWING * present.sum():
        return _Column(0.0)
    values = residuals[present]
    freedom = max(len(values) - leverage, 0.5)
    ratio = float(values @ values / freedom / floor.below**2)
    column = _Column(np.sqrt(ratio))
    # A noise that was estimated has shrunk with the residuals, so these keep all their degrees of freedom.
    n_left = freedom if task.knows_noise(observable) else len(values)
    above = chdtrc(n_left, ratio * freedom) if stated else fdtrc(freedom, floor.freedom, ratio)
    if floor.exact and not stated and (rest := freedom - floor.freedom) >= 1:
        # The scatter of the replicates is part of the residuals; what is left of those is the lack of fit.
        above = fdtrc(rest, floor.freedom, max(ratio * freedom - floor.freedom, 0.0) / rest)
    series = [part[~np.isnan(part)] for part in task.dataset.by_experiment(residuals)]
    which = "the stated noise" if stated else f"the noise floor of {floor.below:.3g}"
    if ratio > LEAST_EXCESS and above < chance:
        column.poor = f"the residuals of '{name}' are {column.excess:.3g} times {which}"
    elif ratio > SLIGHT_VARIANCE * stated and (rho := _correlation(task, series, chance)):
        column.poor = f"the residuals of '{name}' are correlated in time ({rho:.2f})"
    elif ratio > SLIGHT_VARIANCE * stated and (runs := _few_runs(task, residuals, chance)):
        column.poor = f"the {len(values)} residuals of '{name}' change sign {runs}"
    elif ratio > SLIGHT_VARIANCE * stated and (period := _period(series, chance)):
        column.poor = f"the residuals of '{name}' swing with a period of {period:.3g} samples"
    elif _loses_to_a_constant(task, observable, errors):
        column.poor = f"the fit follows '{name}' no better than a constant does"
    if column.poor:
        column.poor += f", most of all for {_worst_stretch(task, residuals)}"
    # Differences only give an upper limit, so they show an overfit only if the fit is flexible enough for one.
    against_floor = float(np.mean(values**2) / floor.size**2)
    tested = ratio if leverage < FLEXIBLE * len(values) else against_floor
    below = chdtr(freedom, tested * freedom) if stated else fdtr(freedom, floor.freedom, tested)
    if tested < 1 / LEAST_EXCESS and (below < chance if floor.exact else leverage > FOLLOWING * len(values) > 5):
        column.overfit = f"the residuals of '{name}' are only {np.sqrt(against_floor):.2g} times {which}"
    # A local minimum that so few samples cannot expose misses much of the signal, throughout or in a burst.
    peak = running_mean(values**2, min(3, len(values))).max()
    burst = peak > robust_size(values) ** 2 * chdtri(3, chance / len(values)) / 2
    column.bursts = bool(burst and size * np.sqrt(peak / np.mean(values**2)) > signal)
    column.vague = bool(vague and len(values) < FEW_TO_TELL)
    return column


def judge(reading: Reading, leverage: Mapping[str, float] | None = None) -> Verdict:
    """Test the residuals. Without `leverage`, the fit is taken to spend only its parameters and initial values."""
    task, model = reading.task, reading.task.model
    errors = data_errors(task, reading.fitted)
    if task.approximate and task.dataset.is_censored:
        errors = {name: np.where(task.dataset.sides(name) == 0, values, np.nan) for name, values in errors.items()}
    n_free = task.is_searched.sum() + len(task.experiments) * sum(not state.known for state in model.states)
    counts = {name: int((~np.isnan(values)).sum()) for name, values in errors.items()}
    leverage = leverage or {name: n_free * count / max(sum(counts.values()), 1) for name, count in counts.items()}
    columns = [
        _judge_column(reading, observable, errors[observable.column], leverage[observable.column])
        for observable in model.observables
        if counts[observable.column]
    ]
    verdict = Verdict(
        doubtful=any(c.bursts for c in columns) or 2 * sum(c.vague for c in columns) >= len(columns),
        excess=max((c.excess for c in columns), default=0.0),
    )
    columns.sort(key=lambda column: -column.excess)
    for code, found, advice in (
        ("poor_fit", [c.poor for c in columns if c.poor], "the model may be wrong, or the fit a local minimum"),
        ("overfit", [c.overfit for c in columns if c.overfit], "the fit follows the noise, or the noise is overstated"),
    ):
        if found:
            more = [f"so are those of {len(found) - MOST_COLUMNS_NAMED} more columns"] * (
                len(found) > MOST_COLUMNS_NAMED
            )
            verdict.warnings.append(FitWarning(code, "; ".join([*found[:MOST_COLUMNS_NAMED], *more]) + f": {advice}"))
    return verdict


def verdict_on(solution: Solution) -> Verdict:
    if solution.verdict is None:
        leverage = solution.uncertainty.leverage if solution.uncertainty else None
        solution.verdict = judge(solution.reading, leverage)
    return solution.verdict
