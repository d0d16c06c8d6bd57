"""report.html, one file that works offline; and the part of it that a notebook shows."""

import re
from base64 import b64encode
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from odeml.inference.assessment import AssessedFit
from odeml.language.mathml import equations_html
from odeml.language.statements.settings import settings_block
from odeml.report import text
from odeml.report.contents import MOST_POINTS
from odeml.report.saved_analyses import SavedAnalysis
from odeml.report.tables import minima_frame


@cache
def _template(name: str) -> Any:
    loader = FileSystemLoader(Path(__file__).with_name("templates"))
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True).get_template(name)


def _verdict(result: AssessedFit) -> tuple[str, str]:
    """Return the verdict's class in the page, and its words."""
    codes = {warning.code for warning in result.warnings}
    if not result.converged:
        return "bad", "Do not trust this fit: it did not converge."
    if "poor_fit" in codes:
        return "bad", "Do not trust the error bars: the model does not explain the data."
    if "not_a_solution" in codes:
        return "bad", "Do not trust these values: the equations, run from them, do not give this fit."
    if codes:
        return "doubtful", "The fit converged, but read its warnings."
    return "good", "The fit converged, and no check speaks against it."


def result_html(result: AssessedFit) -> str:
    return _template("result.html").render(fit=result, text=text, verdict=_verdict(result))


def _embedded(content: bytes, ending: str = ".svg") -> dict[str, Any]:
    """Give a picture's address, and its width in points if that is stated."""
    kind, width = "png" if ending == ".png" else "svg+xml", re.search(rb'<svg [^>]*width="([\d.]+)pt"', content[:1000])
    return {
        "source": f"data:image/{kind};base64,{b64encode(content).decode()}",
        "width": float(width[1]) if width else 680,
    }


def report_page(result: AssessedFit, pictures: dict[str, bytes], analyses: list[SavedAnalysis]) -> str:
    embedded = {name: _embedded(content) for name, content in pictures.items()}
    embedded |= {own.kind: _embedded(own.figure.read_bytes(), own.figure.suffix) for own in analyses if own.figure}
    return _template("page.html").render(
        fit=result,
        text=text,
        verdict=_verdict(result),
        equations=Markup(equations_html(result.model.text)),
        pictures=embedded,
        analyses=analyses,
        minima=minima_frame(result),
        is_thinned=max(len(experiment.times) for experiment in result.dataset.experiments) > MOST_POINTS,
        most_points=MOST_POINTS,
        settings=settings_block(result.settings),
        version=version("odeml"),
    )
