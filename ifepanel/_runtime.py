"""Threads, memory, worker processes and progress bars."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

QUIET_SECONDS = 2.0
_KEPT_BYTES = 30_000_000  # glibc learns from blocks of up to 32 MiB
_active_bar: ContextVar[Any] = ContextVar("progress bar", default=None)


@cache
def keep_freed_memory() -> None:
    """Teach glibc to reuse the temporaries of a pass, and not to fault each one in afresh.

    It hands back to the system only blocks larger than any that it has seen freed. This one is
    never touched, so it costs nothing; without it, a small fit can take twice as long.
    """
    np.empty(_KEPT_BYTES, np.uint8)


@cache
def _thread_controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Hold BLAS to one thread, so that sums round alike in serial and parallel runs."""
    return _thread_controller().limit(limits=1, user_api="blas")


@contextmanager
def progress(disp: bool | str, label: str, total: int | None = None) -> Iterator[Any]:
    """Show a bar on stderr: always, never, or ("auto") once the work has proved long."""
    bar = None
    if disp:
        from tqdm.auto import tqdm

        delay = QUIET_SECONDS if disp == "auto" else 0
        unit = " steps" if total is None else " fits"
        bar = tqdm(desc=label, total=total, delay=delay, leave=False, unit=unit)
    token = _active_bar.set(bar if total is None else None)
    try:
        yield bar
    finally:
        _active_bar.reset(token)
        if bar is not None:
            bar.close()


def tick() -> None:
    """Count one solver step on the open bar, if there is one."""
    if (bar := _active_bar.get()) is not None:
        bar.update()


def announce(stage: str) -> None:
    """Name the current stage on the open bar, if there is one."""
    if (bar := _active_bar.get()) is not None:
        bar.set_description_str(stage, refresh=False)


def _on_one_thread(task: Callable[[Item], Outcome], item: Item) -> Outcome:
    keep_freed_memory()
    with one_blas_thread():
        return task(item)


def run_all(
    task: Callable[[Item], Outcome], items: Sequence[Item], n_jobs: int | None
) -> Iterable[Outcome]:
    """Yield `task(item)` in order, through joblib's active back end unless `n_jobs` is 1."""
    if n_jobs == 1 or len(items) < 2:
        return (_on_one_thread(task, item) for item in items)
    from joblib import Parallel, delayed

    return Parallel(n_jobs, return_as="generator")(
        delayed(_on_one_thread)(task, item) for item in items
    )
