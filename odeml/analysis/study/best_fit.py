"""The best of many fits, kept whole in a folder that the worker processes share with their parent."""

import math
import pickle
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from odeml.result import Result


@dataclass(frozen=True)
class BestFitFolder:
    """The `folder` must be one that only this user can write to. Each file is named by its fit's rank and number."""

    folder: Path

    def offer(self, number: int, fit: Result) -> None:
        """Keep a fit if it is the best so far: one that has converged, with the highest posterior."""
        cost = -float(fit.log_likelihood + fit.log_prior)
        rank = (int(not fit.converged), math.inf if math.isnan(cost) else cost, number)
        # It only saves work, so a full disk or another worker's clearing up is no reason to fail.
        with suppress(OSError):
            earlier = self._files()
            if earlier and min(earlier) < rank:
                return
            draft = self.folder / f"{number}.draft"
            draft.write_bytes(pickle.dumps(fit))
            draft.replace(self.folder / f"{'_'.join(map(repr, rank))}.fit")
            for path in earlier.values():
                path.unlink()

    def best(self) -> Result | None:
        files = self._files()
        return self.fit_of(min(files)[2]) if files else None

    def fit_of(self, number: int) -> Result | None:
        with suppress(OSError):
            for rank, path in self._files().items():
                if rank[2] == number:
                    fit: Result = pickle.loads(path.read_bytes())
                    return fit
        return None

    def _files(self) -> dict[tuple[int, float, int], Path]:
        files = {}
        for path in self.folder.glob("*.fit"):
            has_failed, cost, number = path.stem.split("_")
            files[int(has_failed), float(cost), int(number)] = path
        return files
