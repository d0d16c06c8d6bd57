"""Telling a failure for lack of memory, which says nothing about the work that failed, from other failures."""

import re

# The logs of studies hold only the words of a failure, so those are what is looked at.
_SIGNS = re.compile(
    "|".join(
        [
            "MemoryError",
            "(out of|lack of|not enough|insufficient|cannot allocate)[ _]memory",
            "bad_alloc",  # C++, as in CasADi
            "malloc fail",  # SuperLU
            "failed to map segment",  # loading a library
            "can't start new thread",
            "KilledWorker",  # Dask
            "GB, but there are",  # the refusal of a problem that is too large for this machine
        ]
    ),
    re.IGNORECASE,
)


def is_lack_of_memory(failure: BaseException | str) -> bool:
    """Judge an exception, or the words that were logged for one."""
    words = failure if isinstance(failure, str) else f"{type(failure).__name__}: {failure}"
    return _SIGNS.search(words) is not None
