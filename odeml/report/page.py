"""report.html: one file that works offline."""

from base64 import b64encode
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from odeml.language.settings import settings_block
from odeml.methods.estimate import Estimate
from odeml.report import text


def report_page(estimate: Estimate, fit_png: bytes) -> str:
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = Environment(autoescape=True, undefined=StrictUndefined).from_string(source)
    return template.render(
        fit=estimate, text=text, figure=b64encode(fit_png).decode(), settings=settings_block(estimate.settings)
    )
