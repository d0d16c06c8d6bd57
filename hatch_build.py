"""The build hook, which compiles the numerics into the package so that the first command does not have to."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

# Where `odeml/native/prebuilt.py` looks for the code.
PLACE = "odeml/native/built"


class CompileNumerics(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        if version == "editable":
            self._compile_into(Path(self.root, PLACE))
        else:
            self._compile_into(Path(self._scratch.name))
            build_data["force_include"][self._scratch.name] = PLACE

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()

    def _compile_into(self, folder: Path) -> None:
        """A failure does not fail the build, since odeml compiles whatever it lacks at first use."""
        command = [sys.executable, "-m", "odeml.native.prebuild", str(folder)]
        # With a safe path, `-m` would not find the package in the current folder.
        environment = os.environ | {"PYTHONSAFEPATH": ""}
        done = subprocess.run(command, cwd=self.root, env=environment, capture_output=True)
        if done.returncode != 0:
            cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            self.app.display_warning(f"odeml will compile its numerics at first use, since it cannot now: {cause}")
