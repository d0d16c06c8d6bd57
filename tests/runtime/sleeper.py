"""Work for a worker. It imports little, so that the worker starts quickly."""

import os
import time
from pathlib import Path


def sleep(seconds):
    """Sleep, and give the id of the process. A long sleep is announced by a file in the current folder."""
    if seconds > 1:
        Path("sleeping").touch()
    time.sleep(seconds)
    return os.getpid()
