"""Spreading work that releases the GIL over groups of channels."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from typing import Any, TypeVar

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

from .spans import slices

_Item = TypeVar("_Item")

_THREADS = min(cpu_count(), 8)  # beyond that, memory bandwidth is the limit
_GROUP_VALUES = 2**17  # a group's arrays should stay near the core's own cache
_FEWEST_GROUPS_FOR_THREADS = 4  # fewer are done before the threads have started

_BLAS_LOCK = threading.Lock()
_BLAS_USERS: list[Any] = []


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """Return this process's threads; those of a parent do not survive a fork."""
    return ThreadPoolExecutor(cpu_count(), "mne-refnoise")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS's idle threads from spinning against ours, amid small products."""
    # The limit is process-wide, so the first user sets it and the last one lifts it.
    with _BLAS_LOCK:
        limit = _BLAS_USERS[0] if _BLAS_USERS else _blas().limit(limits=1)
        _BLAS_USERS.append(limit)
    try:
        yield
    finally:
        with _BLAS_LOCK:
            _BLAS_USERS.pop()
            if not _BLAS_USERS:
                limit.restore_original_limits()


def for_each(
    work: Callable[[_Item], object], items: Iterable[_Item], n_threads: int = _THREADS
) -> None:
    """Call `work` on every item, in threads; an error stops the rest."""
    waiting = deque(items)

    def drain() -> None:
        try:
            while True:
                try:
                    item = waiting.popleft()
                except IndexError:
                    return
                work(item)
        finally:
            waiting.clear()

    # The context carries NumPy's error state.
    helpers = [
        _pool(os.getpid()).submit(copy_context().run, drain)
        for _ in range(min(n_threads, len(waiting)) - 1)
    ]
    try:
        drain()
    finally:
        # One that never started may be queued behind the very thread that waits.
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()


def for_row_groups(work: Callable[[slice], object], n_rows: int, row_size: int) -> None:
    """Call `work` on slices that cover the rows, in threads where that pays."""
    step = max(_GROUP_VALUES // row_size, 1)
    groups = slices(n_rows, step)
    for_each(work, groups, _THREADS if len(groups) >= _FEWEST_GROUPS_FOR_THREADS else 1)
