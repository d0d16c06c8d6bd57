"""The progress display, on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from odeml.solvers.monitor import Progress


@contextmanager
def progress_display(quiet: bool) -> Iterator[Progress | None]:
    """One line that is rewritten in a terminal; elsewhere, a line for each stage."""
    if quiet:
        yield None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.text import Text

        with Console(stderr=True).status("setting up") as status:
            yield lambda title, iteration, cost: status.update(Text(f"{title}: iteration {iteration}, cost {cost:.6g}"))
    else:
        shown = [""]

        def announce(title: str, _iteration: int, cost: float) -> None:
            if title != shown[0]:
                shown[0] = title
                print(f"{title}: from cost {cost:.6g}", file=sys.stderr)

        yield announce
