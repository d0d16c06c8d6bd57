"""What the benchmarks share: the reference data, timing, and tables in Markdown."""

import re
import resource
import statistics
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import odeml

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"


def reference_file(name: str) -> Path:
    if not (SHARED / name).exists():
        sys.exit(f"this benchmark needs the reference data {name}, in shared/data beside the checkout")
    return SHARED / name


def model_text(name: str, settings: bool = True) -> str:
    path = next(
        path
        for folder in ("models", "examples/models", "benchmarks/models")
        if (path := ROOT / folder / f"{name}.odeml").exists()
    )
    text = path.read_text(encoding="utf-8")
    return text if settings else re.sub(r"settings \{.*?\}", "", text, flags=re.DOTALL)


def model(name: str, settings: bool = True) -> odeml.Model:
    return odeml.parse(model_text(name, settings))


def forget_kernels() -> None:
    """So that every timed run pays for its own set-up."""
    from odeml.compiler.kernels import kernel_for

    kernel_for.cache_clear()


def in_turn(contenders: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, tuple[float, Any]]:
    """For each, the median seconds and its last answer."""
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    answers = {}
    for _ in range(repeats):
        for name, work in contenders.items():
            forget_kernels()
            began = time.perf_counter()
            answers[name] = work()
            seconds[name].append(time.perf_counter() - began)
    return {name: (statistics.median(seconds[name]), answers[name]) for name in contenders}


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def row(*cells: Any) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def header(title: str, columns: Sequence[str]) -> None:
    print(f"\n{title}\n")
    row(*columns)
    print("|" + "---|" * len(columns))
