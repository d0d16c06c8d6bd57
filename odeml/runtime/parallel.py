"""Many independent fits behind one interface: in this process, on local processes, or on a Dask cluster."""

import multiprocessing
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from itertools import islice
from typing import Any, Self

from odeml.errors import OptionError

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@cache
def n_cores() -> int:
    """Count the cores that this process may use, within its affinity and a container's quota."""
    from loky import cpu_count

    return int(cpu_count())


def _on_one_thread(function: Callable[..., Any], argument: Any) -> Any:
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        return function(argument)


def _ignore_interrupts() -> None:
    import signal

    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def _executor(jobs: int, scheduler: str | None) -> Iterator[tuple[Executor, int]]:
    """Return an executor, and how many tasks to keep submitted to it."""
    if scheduler is None:
        # Unlike the standard library's pools, loky's needs no `if __name__ == "__main__"` in the user's script.
        from loky import get_reusable_executor

        pool = get_reusable_executor(jobs, timeout=20, env=_ONE_THREAD, initializer=_ignore_interrupts)
        try:
            yield pool, 2 * jobs
        except BaseException:
            pool.shutdown(wait=False, kill_workers=True)
            raise
        return
    try:
        from distributed import Client
    except ImportError:
        raise OptionError("option 'scheduler' needs Dask: install odeml with the extra, as in '.[cluster]'") from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OptionError(f"option 'scheduler': cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client:
        yield client.get_executor(pure=False), 1000


def completed(
    function: Callable[[Any], Any], arguments: Iterable[Any], jobs: int | None = None, scheduler: str | None = None
) -> Iterator[tuple[int, Any]]:
    """Yield (position, result) for each argument, as they finish. A call that fails gives its exception as the result.

    A worker that dies takes the pool with it, so the calls that were under way are tried again, one at a time.
    """
    waiting, jobs = enumerate(arguments), jobs or n_cores()
    if jobs == 1 and scheduler is None:
        for position, argument in waiting:
            try:
                yield position, _on_one_thread(function, argument)
            except Exception as error:
                yield position, error
        return
    while suspects := (yield from _until_broken(function, waiting, jobs, scheduler)):
        for suspect in suspects:
            if (yield from _until_broken(function, iter([suspect]), jobs, scheduler)):
                yield suspect[0], RuntimeError("the process that ran this fit died, perhaps for lack of memory")


def _until_broken(
    function: Callable[[Any], Any], waiting: Iterator[tuple[int, Any]], jobs: int, scheduler: str | None
) -> Any:
    """Yield as `completed` does, and return the calls that a broken pool left unfinished."""
    running: dict[Future[Any], tuple[int, Any]] = {}
    with _executor(jobs, scheduler) as (executor, room):
        while True:
            for call in islice(waiting, room - len(running)):
                try:
                    running[executor.submit(_on_one_thread, function, call[1])] = call
                except BrokenExecutor:
                    return [*running.values(), call]
            if not running:
                return []
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                if isinstance(error := future.exception(), BrokenExecutor):
                    return list(running.values())
                yield running.pop(future)[0], error or future.result()


_received: dict[str, Callable[[Any], Any]] = {}


def _call_received(key: str, packed: bytes, argument: Any) -> Any:
    if key not in _received:
        _received.clear()
        _received[key] = pickle.loads(packed)
    return None if argument is None else _received[key](argument)


class Helpers:
    """Calls of one function, which is costly to set up: in this process, until others are called up and ready.

    The results are the same wherever they are worked out.
    """

    def __init__(self, function: Callable[..., Any], jobs: int | None, most: int) -> None:
        self._function, self._jobs = function, min(jobs or n_cores(), most)
        self._stack, self._futures = ExitStack(), list[Future[Any]]()
        self._send: Callable[[Any], Future[Any]] | None = None
        self._warming: list[Future[Any]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        for future in self._futures:
            future.cancel()
        self._stack.__exit__(*error)

    def call_up(self) -> None:
        if self._jobs > 1 and not self._send and not multiprocessing.current_process().daemon:
            executor, _ = self._stack.enter_context(_executor(self._jobs, None))
            self._send = partial(
                executor.submit, partial(_call_received, uuid.uuid4().hex, pickle.dumps(self._function))
            )
            self._warming = [self._send(None) for _ in range(self._jobs)]

    def submit(self, argument: Any, *at_home: Any) -> Callable[[], Any]:
        """Give a function that returns the result. Only a call in this process gets the further arguments."""
        at_once = partial(self._function, argument, *at_home)
        if not self._send or not any(future.done() and not future.exception() for future in self._warming):
            return at_once
        try:
            self._futures = [*(other for other in self._futures if not other.done()), future := self._send(argument)]
        except BrokenExecutor:
            return at_once
        return lambda: at_once() if isinstance(future.exception(), BrokenExecutor) else future.result()
