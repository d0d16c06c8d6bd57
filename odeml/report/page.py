"""report.html, one file that works offline; and the part of it that a notebook shows."""

from base64 import b64encode
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from odeml.language.mathml import equations_html
from odeml.language.settings import settings_block
from odeml.methods.estimate import Estimate
from odeml.report import text


@cache
def _template(name: str) -> Any:
    loader = FileSystemLoader(Path(__file__).parent)
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True).get_template(name)


def _verdict(estimate: Estimate) -> tuple[str, str]:
    """Its class in the page, and its words."""
    codes = {warning.code for warning in estimate.warnings}
    if not estimate.converged:
        return "bad", "Do not trust this fit: it did not converge."
    if "poor_fit" in codes:
        return "bad", "Do not trust the error bars: the model does not explain the data."
    if codes:
        return "doubtful", "The fit converged, but read its warnings."
    return "good", "The fit converged, and no check speaks against it."


def result_html(estimate: Estimate) -> str:
    return _template("result.html").render(fit=estimate, text=text, verdict=_verdict(estimate))


def report_page(estimate: Estimate, pictures: dict[str, bytes]) -> str:
    return _template("page.html").render(
        fit=estimate,
        text=text,
        verdict=_verdict(estimate),
        equations=Markup(equations_html(estimate.model.text)),
        pictures={name: b64encode(content).decode() for name, content in pictures.items()},
        settings=settings_block(estimate.settings),
        version=version("odeml"),
    )
