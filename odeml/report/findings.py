"""An analysis as text, as JSON, and as files."""

import json
from html import escape
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

from odeml.errors import OptionError
from odeml.inference.findings import Findings
from odeml.report.folders import PathLike, write_table, writing
from odeml.report.storage import json_text
from odeml.report.text import frame_cells, frame_text, number, printable, to_error

N_LEADING, LEAST_LEADING = 4, 0.1
PLAIN_TITLES = {
    "stderr": "standard error",
    "ci_low": "2.5%",
    "ci_high": "97.5%",
    "r_hat": "R-hat",
    "ess": "effective draws",
}


def _side_by_side(findings: Findings) -> pd.DataFrame:
    """Return a column for each method, with each estimate beside its error."""
    table, rows = findings.table, {}
    for title, column in table.items():
        if f"{title} stderr" in table:
            rows[title] = [
                to_error(v, e) + f" ± {to_error(e, e)}" * (e > 0) for v, e in zip(column, table[f"{title} stderr"])
            ]
        elif not title.endswith(" stderr"):
            rows[title] = [cell.partition(":")[0] if isinstance(cell, str) else number(cell) for cell in column]
    return pd.DataFrame(rows, table.index).T.rename_axis("")


def _shown(findings: Findings) -> tuple[list[pd.DataFrame], list[str]]:
    table, notes = findings.table, findings.notes
    if findings.kind == "compare":
        failures = [f"{method} {status}" for method, status in table["status"].items() if status.startswith("failed")]
        table, notes = _side_by_side(findings), failures + notes
    elif findings.kind == "basin":
        rates = {
            c: [f"{v:.0f}% ± {e:.0f}" for v, e in zip(table[c], table[f"{c} stderr"])]
            for c in table
            if f"{c} stderr" in table
        }
        table = table[["fits"]].assign(**rates)
    elif findings.kind == "landscape":
        table = table.rename(columns=lambda value: number(value, 4)).rename_axis(
            f"{table.index.name} \\ {table.columns.name}"
        )
    elif findings.kind == "sample":
        table = table.assign(r_hat=table["r_hat"].map("{:.3f}".format), ess=table["ess"].map("{:.0f}".format))
    tables = [table, *(findings.tables[name] for name in findings.details.get("shown", ()))]
    return [table for table in tables if len(table)], notes


def _leading_parts(direction: pd.Series) -> str:
    largest = direction[direction.abs().nlargest(N_LEADING).index]
    return ", ".join(f"{name} {share:+.2f}" for name, share in largest.items() if abs(share) >= LEAST_LEADING)


def _for_report(table: pd.DataFrame) -> pd.DataFrame:
    """Give a table plain titles, digits that follow its errors, and of a direction only the leading parts."""
    if table.index.name == "direction":
        leading = [_leading_parts(row) for _, row in table.iloc[:, 1:].iterrows()]
        return pd.DataFrame(
            {"eigenvalue of the Hessian": table.iloc[:, 0].map("{:.3g}".format), "its leading parts": leading}
        )
    if table.index.name == "parameter" and (errors := [title for title in ("stderr", "sd") if title in table]):
        titles = [title for title in table if title in ("value", "mean", "low", "high", "ci_low", "ci_high", *errors)]
        table = table.assign(**{t: [to_error(v, e, 2) for v, e in zip(table[t], table[errors[0]])] for t in titles})
    return table.rename(columns=PLAIN_TITLES)


def _warning_lines(findings: Findings) -> list[str]:
    return [f"warning ({warning.code}): {warning.message}" for warning in findings.warnings]


def to_text(findings: Findings, with_warnings: bool) -> str:
    tables, notes = _shown(findings)
    notes = notes + _warning_lines(findings) * with_warnings
    return "\n\n".join([*map(frame_text, tables), printable("\n".join(notes))]).rstrip()


def to_html(findings: Findings) -> str:
    tables, notes = _shown(findings)
    parts = [table.to_html(escape=True, float_format="{:.5g}".format) for table in tables]
    parts += [f"<p>{escape(note)}</p>" for note in notes + _warning_lines(findings)]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _record(findings: Findings) -> dict[str, Any]:
    table = findings.table.reset_index(allow_duplicates=True).to_dict("records")
    record = {"format": 1, "odeml": version("odeml"), "analysis": findings.kind, "table": table}
    return record | {"notes": findings.notes, "warnings": findings.warnings}


def to_json(findings: Findings) -> str:
    return json_text(_record(findings))


def prepare_folder(kind: str, folder: Path) -> Path:
    """Make sure that only an earlier run's files would be replaced, and mark them. Returns the log's path."""
    mark = folder / f"{kind}.json"
    try:
        ours = json.loads(mark.read_text(encoding="utf-8"))["analysis"] == kind
    except (OSError, ValueError, KeyError, TypeError):
        ours = False
    if not ours:
        if taken := sorted(
            path for ending in ("json", "png", "svg", "nc", "csv", "*.csv") for path in folder.glob(f"{kind}.{ending}")
        ):
            raise OptionError(f"will not replace {taken[0]}, which odeml did not write; choose another folder")
        with writing(mark) as temporary:
            temporary.write_text(
                json_text({"format": 1, "odeml": version("odeml"), "analysis": kind}), encoding="utf-8"
            )
    return folder / f"{kind}.log.jsonl"


def save(findings: Findings, path: PathLike) -> None:
    from odeml.report.figures.analyses import figure_of
    from odeml.report.figures.style import png, svg

    folder, kind = Path(path), findings.kind
    prepare_folder(kind, folder)
    for name, table in {kind: findings.table, **{f"{kind}.{name}": t for name, t in findings.tables.items()}}.items():
        write_table(table.reset_index(allow_duplicates=True, drop=table.index.names == [None]), folder / f"{name}.csv")
    figure, (tables, notes) = figure_of(findings), _shown(findings)
    for ending, content in {"png": png(figure), "svg": svg(figure)}.items():
        with writing(folder / f"{kind}.{ending}") as temporary:
            temporary.write_bytes(content)
    shown = {"tables": [frame_cells(_for_report(table)) for table in tables], "notes": notes}
    with writing(folder / f"{kind}.json") as temporary:
        temporary.write_text(
            json_text(_record(findings) | {"about": findings.about, "shown": shown}) + "\n", encoding="utf-8"
        )
