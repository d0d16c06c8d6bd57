"""Results as plain text."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from odeml.errors import listing

# The command line imports this module at its start, which must not wait for NumPy.
if TYPE_CHECKING:
    from odeml.inference.assessment import AssessedFit
    from odeml.inference.intervals import Quantity

MOST_INITIAL_VALUES_SHOWN = 12
QUANTITY_COLUMNS = ("value", "stderr", "95% interval", "")


def printable(text: str) -> str:
    """Return text from a user's file, without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def number(value: float | None, digits: int = 6) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def _leading(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def to_error(value: float, error: float, least_digits: int = 0) -> str:
    """Round a value to the second digit of its error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return number(value, 4)
    place = min(
        _leading(float(f"{error:.2g}")) - 1, _leading(value) + 1 - least_digits if value and least_digits else math.inf
    )
    place = int(max(place, _leading(value) - 11 if value else place))
    if not (value := round(value, -place) + 0.0) and not 1e-4 <= error < 1e6:
        return "0"
    if 1e-4 <= max(abs(value), error) < 1e6:
        return f"{value:.{max(-place, 0)}f}"
    return f"{value:.{max(_leading(value) - place, 0)}e}"


def estimate_cells(quantity: Quantity) -> list[str]:
    """Give `quantity_cells` with no more digits than the error allows."""
    error, ends = quantity.stderr, (quantity.ci_low, quantity.ci_high)
    if quantity.fixed or math.isnan(error):
        return [
            number(quantity.value, 6 if quantity.fixed else 4),
            "-",
            "-",
            "fixed" if quantity.fixed else "on its bound" if quantity.on_bound else "no error bar",
        ]
    # On a log scale an interval may end far below its error, and still not at zero.
    least = 2 * (ends[0] * ends[1] > 0)
    interval = "-" if math.isnan(ends[0]) else f"[{', '.join(to_error(end, error, least) for end in ends)}]"
    return [to_error(quantity.value, error, least), to_error(error, error), interval, ""]


def table(rows: Sequence[Sequence[str]], n_left: int = 1) -> str:
    """Align columns: the first `n_left` to the left, the others to the right."""
    widths = [max(len(cell) for cell in column) for column in zip(*rows)]
    aligned = ([c.ljust(w) if k < n_left else c.rjust(w) for k, (c, w) in enumerate(zip(row, widths))] for row in rows)
    return "\n".join("  ".join(row).rstrip() for row in aligned)


def quantity_cells(quantity: Quantity) -> list[str]:
    if quantity.fixed:
        return [number(quantity.value), "-", "-", "fixed"]
    interval = f"[{number(quantity.ci_low, 5)}, {number(quantity.ci_high, 5)}]"
    note = "on its bound" * quantity.on_bound
    return [number(quantity.value), number(quantity.stderr, 3), "-" if math.isnan(quantity.ci_low) else interval, note]


def frame_cells(frame: Any) -> list[list[str]]:
    """Return the titles of a DataFrame, and then its rows, each with its index."""
    flat = frame.reset_index(allow_duplicates=True)
    rows = [
        [number(cell, 5) if isinstance(cell, float) else str(cell) for cell in row]
        for row in flat.itertuples(index=False)
    ]
    return [[str(title) for title in flat.columns], *rows]


def frame_text(frame: Any) -> str:
    """Return a DataFrame with its index."""
    return printable(table(frame_cells(frame), frame.index.nlevels))


def criteria(result: AssessedFit) -> str:
    prior = f", log prior {number(result.log_prior)}" * any(p.prior is not None for p in result.model.parameters)
    return (
        f"log likelihood {number(result.log_likelihood)}{prior}, AIC {number(result.aic)}, BIC {number(result.bic)}, "
        f"with {result.n_parameters} parameters"
    )


def _other_finisher(result: AssessedFit) -> str:
    """Name the estimator that finished the fit, unless it is that of the method."""
    return "" if result._finished_by == result.method else f" (finished by {result._finished_by})"


def figures_of_merit(result: AssessedFit) -> dict[str, str]:
    has_priors = any(parameter.prior is not None for parameter in result.model.parameters)
    heights = {"log likelihood": result.log_likelihood, **({"log prior": result.log_prior} if has_priors else {})}
    return {
        **{title: f"{value:.2f}" for title, value in (heights | {"AIC": result.aic, "BIC": result.bic}).items()},
        "residual sum of squares": number(result.rss, 5),
        "values": str(result.n_data),
        "experiments": str(len(result.tracks)),
        "estimated quantities": str(result.n_parameters),
        "method": f"{result.method}{_other_finisher(result)}",
    }


def weighting(result: AssessedFit) -> str:
    """Say how the columns were weighted, and how to get plain least squares."""
    observables, given = result.model.observables, result.settings.get("data_weight", 1.0)
    weights = given if isinstance(given, dict) else dict.fromkeys(result.model.columns, given)
    weights = {column: size**-2 for column, size in result.details.get("noise", {}).items() if size} or weights
    parts = [
        f"{o.column} by its {o.noise.name} noise"
        + f" times {weight:.3g}" * (weight != 1 and "noise" not in result.details)
        if o.states_noise
        else f"{o.column} by {weight:.3g}"
        for o in observables
        for weight in [weights.get(o.column, 1.0)]
    ]
    stated = any(o.states_noise for o in observables)
    if not stated and len(set(weights.values())) == 1:
        return "weights: the same for all values, as in plain least squares"
    removal = "state no noise and " * stated
    return f"weights: {listing(parts, 4)}; for plain least squares, {removal}use --method constrained --data-weight 1"


def remarks(result: AssessedFit) -> list[str]:
    """List what else the reader of a result should know."""
    details, found = (
        result.details,
        [note for note in result.dataset.notes if note.startswith(("time is", "rows named", "columns", "only"))],
    )
    found.append(weighting(result))
    if not result.check["agrees"]:
        rss = number(result.check["rss"])
        found.append(
            f"the likelihood is that of the equations' own solution, whose RSS is {rss}, and not of the fit shown"
        )
    if "best_exact_rss" in details and result.check["pieces"] == 1:
        found.append(f"the best exact solution that the search saw has the RSS {number(details['best_exact_rss'])}")
    if "nearly_met" in details:
        found.append(
            f"{listing(details['nearly_met'])} hold only to 0.1% of a state's range; exactly, they fit far worse"
        )
    if result._finished_by != result.method:
        reason = details.get("fell_back_because", "the Pyomo model was out of reach or did worse")
        found.append(f"{reason}, so the fit was finished by {result._finished_by}")
    if soft := details.get("soft_fit"):
        found.append(
            f"the model error in the figure is that of a soft fit at alpha = {soft['alpha']:g}, with parameters of "
            f"its own and the RSS {number(soft['rss'])}; the estimates are those of the equations' solution"
        )
    if jumps := details.get("jumps"):
        largest = {name: max(abs(jump["jump"][name] or 0) for jump in jumps) for name in result.model.state_names}
        sizes = listing(f"{name} {size:.3g}" for name, size in largest.items())
        found.append(f"the largest jumps at the {len(jumps)} joins between segments: {sizes}")
    if "alpha_segments" in details:
        scan = details["alpha_segments"]
        found.append(f"the estimates of {scan['segments']} segments vary least at alpha = {scan['chosen']:g}")
    return found


def headline(result: AssessedFit) -> str:
    state = "converged" if result.converged else "did NOT converge"
    count = len(result.warnings)
    doubts = f", with {count} warning{'s' * (count > 1)}" if count else ""
    return f"{result.model.name}: the {result.method} fit {state}{_other_finisher(result)}{doubts}"


def summary(result: AssessedFit, with_warnings: bool = True) -> str:
    parts = [
        f"{headline(result)}\ncost {number(result.cost, 9)}, RSS {number(result.rss, 9)} over {result.n_data} values\n"
        f"{criteria(result)}"
    ]
    tables = {
        "parameter": result.parameter_values,
        "derived": result.derived_values,
        "initial value": result.initial_values,
    }
    for title, quantities in tables.items():
        if quantities and (title != "initial value" or len(quantities) <= MOST_INITIAL_VALUES_SHOWN):
            parts.append(table([[title, *QUANTITY_COLUMNS], *([n, *quantity_cells(q)] for n, q in quantities.items())]))
    if minima := result.details.get("minima"):
        names = list(result.parameter_values)[:MOST_INITIAL_VALUES_SHOWN]
        rows = [
            [
                str(m["count"]),
                number(m.get("log_likelihood")),
                number(m["cost"]),
                number(m["rss"]),
                *(number(m["parameters"][n]) for n in names),
                "poor fit" * m["poor"],
            ]
            for m in minima
        ]
        parts.append(
            f"distinct minima from {result.details['starts']} starts:\n"
            + table([["starts", "log likelihood", "cost", "RSS", *names, ""], *rows], 0)
        )
    parts += remarks(result)
    if with_warnings and result.warnings:
        parts.append("\n".join(f"warning ({warning.code}): {warning.message}" for warning in result.warnings))
    return printable("\n\n".join(parts))
