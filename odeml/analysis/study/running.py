"""Many independent fits, logged as they finish, so that an interrupted study resumes."""

import json
import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from odeml.analysis.study.keys import as_json, fingerprint
from odeml.errors import OdemlError, OptionError
from odeml.runtime.parallel import completed
from odeml.solvers.monitor import Progress

Record = dict[str, Any]


@dataclass(frozen=True)
class _Call:
    work: Callable[[Any, Any], Record]
    shared: Any

    def __call__(self, case: Any) -> Record:
        return self.work(self.shared, case)


@dataclass(frozen=True)
class Study:
    """Where the fits run, and the file that they are logged in."""

    jobs: int | None = None
    scheduler: str | None = None
    log: Path | None = None
    progress: Progress | None = None
    deadline: float = math.inf  # by `time.time`; no fit begins after it

    def _logged(self) -> dict[str, Record]:
        found = {}
        for line in self.log.read_bytes().splitlines() if self.log and self.log.is_file() else ():
            try:
                entry = json.loads(line)
                found[entry["key"]] = entry["record"]
            except (ValueError, KeyError, TypeError):
                continue  # the line that was being written when the study was killed
        return found

    def _append(self, key: str, case: Any, record: Record) -> None:
        if self.log is None:
            return
        try:
            self.log.parent.mkdir(parents=True, exist_ok=True)
            with self.log.open("a+b") as file:
                file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
                start = "" if file.read(1) in (b"", b"\n") else "\n"
                file.write(
                    f"{start}{json.dumps({'key': key, 'case': case, 'record': record}, default=as_json)}\n".encode()
                )
        except OSError as error:
            raise OptionError(f"cannot write the log {self.log}: {error.strerror}") from None

    def run(
        self, work: Callable[[Any, Any], Record], shared: Any, cases: Sequence[Any], what: str = "fits"
    ) -> list[Record]:
        """Run `work(shared, case)` for each case, in their order. One that fails gives {"error": why}.

        A logged fit is used again only if all that went into it is the same, so a study can also be extended.
        """
        common = fingerprint([work.__name__, shared])
        keys, known = [fingerprint([common, case]) for case in cases], self._logged()
        missing = [k for k, key in enumerate(keys) if key not in known]
        jobs = 1 if len(missing) < 2 else self.jobs
        begun = (cases[k] for k in missing if k == missing[0] or time.time() < self.deadline)
        results = completed(_Call(work, shared), begun, jobs, self.scheduler if missing else None)
        for count, (position, record) in enumerate(results, len(cases) - len(missing) + 1):
            if isinstance(record, BaseException):
                record = {
                    "error": str(record) if isinstance(record, OdemlError) else f"{type(record).__name__}: {record}"
                }
            k = missing[position]
            # Through JSON, so that a fresh record is the same as one read from the log.
            known[keys[k]] = json.loads(json.dumps(record, default=as_json))
            self._append(keys[k], cases[k], known[keys[k]])
            if self.progress:
                self.progress(f"{count} of {len(cases)} {what} done", count, np.nan)
        return [known.get(key, {"error": "the time ran out"}) for key in keys]


def failure_notes(records: Sequence[Record]) -> list[str]:
    errors = [record["error"] for record in records if "error" in record]
    return [f"{len(errors)} of {len(records)} fits failed, the first because {errors[0]}"] if errors else []
