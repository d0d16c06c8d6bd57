"""Results as plain text."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from odeml.methods.estimate import Estimate, Quantity

MOST_INITIAL_VALUES_SHOWN = 12
QUANTITY_COLUMNS = ("value", "stderr", "95% interval", "")


def printable(text: str) -> str:
    """Text from a user's file, without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def number(value: float | None, digits: int = 6) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.{digits}g}"


def table(rows: Sequence[Sequence[str]], n_left: int = 1) -> str:
    """Aligned columns; the first `n_left` to the left, the others to the right."""
    widths = [max(len(cell) for cell in column) for column in zip(*rows)]
    aligned = ([c.ljust(w) if k < n_left else c.rjust(w) for k, (c, w) in enumerate(zip(row, widths))] for row in rows)
    return "\n".join("  ".join(row).rstrip() for row in aligned)


def quantity_cells(quantity: "Quantity") -> list[str]:
    if quantity.fixed:
        return [number(quantity.value), "-", "-", "fixed"]
    interval = "-" if math.isnan(quantity.ci_low) else f"[{number(quantity.ci_low, 5)}, {number(quantity.ci_high, 5)}]"
    return [number(quantity.value), number(quantity.stderr, 3), interval, "on its bound" if quantity.on_bound else ""]


def headline(estimate: "Estimate") -> str:
    state = "converged" if estimate.converged else "did NOT converge"
    count = len(estimate.warnings)
    doubts = f", with {count} warning{'s' * (count > 1)}" if count else ""
    return f"{estimate.model.name}: the {estimate.method} fit {state}{doubts}"


def summary(estimate: "Estimate", with_warnings: bool = True) -> str:
    parts = [
        f"{headline(estimate)}\ncost {number(estimate.cost, 9)}, RSS {number(estimate.rss, 9)} over {estimate.n_data} values"
    ]
    for title, quantities in (("parameter", estimate.parameter_values), ("initial value", estimate.initial_values)):
        if quantities and (title == "parameter" or len(quantities) <= MOST_INITIAL_VALUES_SHOWN):
            parts.append(table([[title, *QUANTITY_COLUMNS], *([n, *quantity_cells(q)] for n, q in quantities.items())]))
    if with_warnings and estimate.warnings:
        parts.append("\n".join(f"warning ({warning.code}): {warning.message}" for warning in estimate.warnings))
    return printable("\n\n".join(parts))
