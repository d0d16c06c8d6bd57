"""The progress display, on standard error."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from odeml.solvers.monitor import Progress


@contextmanager
def progress_display(quiet: bool) -> Iterator[Progress | None]:
    """Show one line that is rewritten in a terminal; elsewhere, a line for each stage."""
    if quiet:
        yield None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("setting up") as status:
            yield lambda title, iteration, cost: status.update(
                Text(title if math.isnan(cost) else f"{title}: iteration {iteration}, cost {cost:.6g}")
            )
    else:
        shown = {"title": "", "at": 0.0}

        def announce(title: str, _iteration: int, cost: float) -> None:
            # A study has no cost, and a new title for every fit.
            if title != shown["title"] and not (math.isnan(cost) and time.monotonic() < float(shown["at"]) + 5):  # type: ignore[arg-type]
                shown.update(title=title, at=time.monotonic())
                print(title if math.isnan(cost) else f"{title}: from cost {cost:.6g}", file=sys.stderr)

        yield announce
