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
from odeml.native.library import machine_code
from odeml.runtime.parallel import completed
from odeml.runtime.shortage import is_lack_of_memory
from odeml.solvers.monitor import Progress

Record = dict[str, Any]


def _is_final(record: Record) -> bool:
    """Say whether the fit would end the same way again. One that lacked memory may not."""
    return "error" not in record or not is_lack_of_memory(record["error"])


def _as_record(outcome: Record | BaseException) -> Record:
    if isinstance(outcome, OdemlError):
        return {"error": str(outcome)}
    if isinstance(outcome, BaseException):
        return {"error": f"{type(outcome).__name__}: {outcome}"}
    # Through JSON, so that a fresh record is the same as one read from the log.
    return json.loads(json.dumps(outcome, default=as_json))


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
                # Earlier releases logged every failure.
                if _is_final(entry["record"]):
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
        A fit that lacked memory even on its own is not logged, so the next run repeats it.
        """
        common = fingerprint([work.__name__, shared])
        keys = [fingerprint([common, case]) for case in cases]
        known = self._logged()
        missing = [k for k, key in enumerate(keys) if key not in known]
        if not missing:
            return [known[key] for key in keys]
        # If this is the first run, compile here: every worker would have to wait, and say so.
        machine_code()
        # The one fit that is left of many still gets a worker, since it may be one that killed its process.
        jobs = 1 if len(cases) == 1 else self.jobs
        begun = (cases[k] for k in missing if k == missing[0] or time.time() < self.deadline)
        outcomes = completed(_Call(work, shared), begun, jobs, self.scheduler)
        for count, (position, outcome) in enumerate(outcomes, len(cases) - len(missing) + 1):
            k = missing[position]
            record = _as_record(outcome)
            known[keys[k]] = record
            if _is_final(record):
                self._append(keys[k], cases[k], record)
            if self.progress:
                self.progress(f"{count} of {len(cases)} {what} done", count, np.nan)
        return [known.get(key, {"error": "the time ran out"}) for key in keys]


def failure_notes(records: Sequence[Record]) -> list[str]:
    errors = [record["error"] for record in records if "error" in record]
    return [f"{len(errors)} of {len(records)} fits failed, the first because {errors[0]}"] if errors else []
