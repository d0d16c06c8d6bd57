"""Many independent fits behind one interface: in this process, on local processes, or on a Dask cluster."""

import multiprocessing
import pickle
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from itertools import islice
from typing import Any, Self

from odeml.errors import OptionError
from odeml.runtime.blas import blas_limit
from odeml.runtime.pools import kill, local_pool
from odeml.runtime.shortage import is_lack_of_memory

# A position among the arguments, and the argument.
_Call = tuple[int, Any]
# While it waits for a worker, the parent looks for an interrupt this often.
_POLL_SECONDS = 0.05


@cache
def n_cores() -> int:
    """Count the cores that this process may use, within its affinity and a container's quota."""
    from loky import cpu_count

    return int(cpu_count())


def _on_one_thread(function: Callable[..., Any], argument: Any) -> Any:
    with blas_limit(1):
        return function(argument)


@contextmanager
def _executor(jobs: int, scheduler: str | None) -> Iterator[tuple[Executor, int]]:
    """Return an executor, and how many tasks to keep submitted to it."""
    if scheduler is None:
        with local_pool(jobs) as pool:
            yield pool, 2 * jobs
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

    A call that lacked memory is tried once more, with no other beside it. So are all that were under way when a worker
    died, since that takes the pool with it.
    """
    waiting = enumerate(arguments)
    jobs = jobs or n_cores()
    if jobs == 1 and scheduler is None:
        for position, argument in waiting:
            yield position, _here(function, argument)
        return
    while True:
        suspects = yield from _until_short_of_memory(function, waiting, jobs, scheduler)
        if not suspects:
            return
        for position, argument in suspects:
            yield position, _alone(function, argument, jobs, scheduler)


def _here(function: Callable[[Any], Any], argument: Any) -> Any:
    try:
        return _on_one_thread(function, argument)
    except Exception as error:
        if not is_lack_of_memory(error):
            return error
    # Only now has the exception let go of the arrays of the first try.
    try:
        return _on_one_thread(function, argument)
    except Exception as error:
        return error


def _alone(function: Callable[[Any], Any], argument: Any, jobs: int, scheduler: str | None) -> Any:
    with _executor(jobs, scheduler) as (executor, _):
        try:
            return executor.submit(_on_one_thread, function, argument).result()
        except BrokenExecutor:
            return RuntimeError("the process that ran this fit died, perhaps for lack of memory")
        except Exception as error:
            return error


def _until_short_of_memory(
    function: Callable[[Any], Any], waiting: Iterator[_Call], jobs: int, scheduler: str | None
) -> Generator[tuple[int, Any], None, list[_Call]]:
    """Yield as `completed` does. Once memory is short, begin no more calls, and return those to be tried again."""
    running: dict[Future[Any], _Call] = {}
    suspects: list[_Call] = []
    with _executor(jobs, scheduler) as (executor, room):
        while True:
            for call in islice(waiting, 0 if suspects else room - len(running)):
                try:
                    running[executor.submit(_on_one_thread, function, call[1])] = call
                except BrokenExecutor:
                    suspects.append(call)
                    break
            if not running:
                return suspects
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                call = running.pop(future)
                error = future.exception()
                if error is None:
                    yield call[0], future.result()
                elif isinstance(error, BrokenExecutor) or is_lack_of_memory(error):
                    suspects.append(call)
                else:
                    yield call[0], error


_received: dict[str, Callable[[Any], Any]] = {}


def _call_received(key: str, packed: bytes, argument: Any) -> Any:
    if key not in _received:
        _received.clear()
        _received[key] = pickle.loads(packed)
    return None if argument is None else _received[key](argument)


class Helpers:
    """Calls of one function, which is costly to set up: in this process, until others are called up and ready.

    The results are the same wherever they are worked out. Once `is_interrupted` says so, no worker is waited for.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        jobs: int | None,
        most: int,
        is_interrupted: Callable[[], bool] = lambda: False,
    ) -> None:
        self._function = function
        self._jobs = min(jobs or n_cores(), most)
        self._is_interrupted = is_interrupted
        self._stack = ExitStack()
        self._pool: Any = None
        self._futures: list[Future[Any]] = []
        self._warming: list[Future[Any]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        # A few unwanted calls cost the pool's next user less than new workers would, but a backlog does not.
        has_backlog = any(not (future.running() or future.done()) for future in self._futures)
        if self._pool and (has_backlog or self._is_interrupted()):
            kill(self._pool)
        self._stack.__exit__(*error)

    def call_up(self) -> None:
        if self._jobs == 1 or self._pool or multiprocessing.current_process().daemon:
            return
        self._remote_function = partial(_call_received, uuid.uuid4().hex, pickle.dumps(self._function))
        self._pool = self._stack.enter_context(local_pool(self._jobs))
        with suppress(BrokenExecutor):
            self._warming = [self._pool.submit(self._remote_function, None) for _ in range(self._jobs)]

    def submit(self, argument: Any, *at_home: Any) -> Callable[[], Any]:
        """Give a function that returns the result, or None if an interrupt ends its wait for a worker.

        Only a call in this process gets the further arguments.
        """
        here = partial(self._function, argument, *at_home)
        is_ready = any(future.done() and not future.exception() for future in self._warming)
        if not is_ready:
            return here
        try:
            future = self._pool.submit(self._remote_function, argument)
        except BrokenExecutor:
            return here
        self._futures = [other for other in self._futures if not other.done()]
        self._futures.append(future)
        return partial(self._result, future, here)

    def _result(self, future: Future[Any], here: Callable[[], Any]) -> Any:
        while not future.done():
            if self._is_interrupted():
                return None
            wait([future], _POLL_SECONDS)
        return here() if isinstance(future.exception(), BrokenExecutor) else future.result()
