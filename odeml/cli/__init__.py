"""The command line. Heavy modules are imported inside the commands, so that it starts at once."""

import io
import sys
from typing import Any, TextIO

import typer

from odeml.cli import analyses, fitting, models
from odeml.errors import OdemlError
from odeml.report.text import printable
from odeml.runtime.garbage import skip_collection_at_exit

app = typer.Typer(
    help="Fit differential equations to noisy, partial time series.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    *(models.example, models.import_, models.check, models.simulate, fitting.fit, fitting.score, fitting.predict),
    *(analyses.compare, analyses.rank),
    *(analyses.diagnose, analyses.profile, analyses.sample, analyses.landscape, analyses.observability, analyses.basin),
):
    app.command(command.__name__.rstrip("_"))(command)


def _show_version(asked: bool) -> None:
    if asked:
        from odeml import __version__

        print(f"odeml {__version__}")
        raise typer.Exit


@app.callback()
def _before(
    _version: bool = typer.Option(False, "--version", callback=_show_version, help="Show the version."),
) -> None:
    pass


class _Outlet(io.FileIO):
    """A reader that leaves early, as `head` does, must not stop a fit before it is saved."""

    def write(self, content: Any, /) -> int:
        try:
            return super().write(content)
        except BrokenPipeError:
            return len(content)


def _prepared(stream: TextIO) -> TextIO:
    if not isinstance(stream, io.TextIOWrapper):
        return stream
    stream.reconfigure(errors="backslashreplace")  # for a console that cannot show a name
    if stream.isatty() or stream not in (sys.__stdout__, sys.__stderr__):
        return stream
    outlet = io.BufferedWriter(_Outlet(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(outlet, "utf-8", "backslashreplace", line_buffering=True)


def main(arguments: list[str] | None = None) -> None:
    """Exits with 0, with 1 if a fit did not converge, and with 2 for bad input."""
    sys.stdout, sys.stderr = _prepared(sys.stdout), _prepared(sys.stderr)
    skip_collection_at_exit()
    try:
        app(arguments, prog_name="odeml")
    except OdemlError as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        print("error: out of memory; use a larger dt, less data or fewer states", file=sys.stderr)
        sys.exit(2)
