"""What the scripts that redraw the papers share."""

import argparse
import re
from pathlib import Path
from typing import Any

import matplotlib

import odeml

matplotlib.use("agg")

HERE = Path(__file__).parent


class Session:
    """The command line of a script, and the folder that its figures and tables go to."""

    def __init__(self, about: str | None, name: str) -> None:
        parser = argparse.ArgumentParser(description=about, formatter_class=argparse.RawDescriptionHelpFormatter)
        parser.add_argument("--full", action="store_true", help="the paper's own size")
        parser.add_argument("--jobs", type=int, help="the number of processes")
        parser.add_argument("-o", "--output", type=Path, default=Path("figures", name))
        arguments = parser.parse_args()
        self.full, self.jobs, self.folder = arguments.full, arguments.jobs, arguments.output
        self.folder.mkdir(parents=True, exist_ok=True)

    def size(self, reduced: Any, full: Any) -> Any:
        return full if self.full else reduced

    def show(self, name: str, title: str, table: Any = None, figure: Any = None) -> None:
        print(f"\n== {title}" + ("" if table is None else f"\n{table}"), flush=True)
        if figure is not None:
            figure.savefig(self.folder / f"{name}.png", dpi=100)


def model_text(name: str, settings: bool = True) -> str:
    path = HERE / "models" / f"{name}.odeml"
    text = (path if path.exists() else HERE.parent / "models" / path.name).read_text(encoding="utf-8")
    return text if settings else re.sub(r"settings \{.*?\}", "", text, flags=re.DOTALL)


def beside_the_truth(result: odeml.Result, truth: dict[str, float]) -> Any:
    return result.parameters[["value", "stderr"]].assign(truth=[truth.get(name) for name in result.parameters.index])
