"""Spreading work that releases the GIL over groups of channels."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

_THREADS = min(cpu_count(), 8)
_GROUP_VALUES = 2**17  # a group's arrays should stay near the core's own cache
_FEWEST_GROUPS_FOR_THREADS = 4


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """Return this process's threads; those of a parent do not survive a fork."""
    return ThreadPoolExecutor(_THREADS, "mne-refnoise")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS's idle threads from spinning against ours, amid small products."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


def for_row_groups(work: Callable[[slice], object], n_rows: int, row_size: int) -> None:
    """Call `work` on slices that cover the rows, in threads where that pays."""
    step = max(_GROUP_VALUES // row_size, 1)
    groups = [slice(first, first + step) for first in range(0, n_rows, step)]
    waiting = iter(groups)

    def drain() -> None:
        for group in waiting:
            work(group)

    n_helpers = _THREADS - 1 if len(groups) >= _FEWEST_GROUPS_FOR_THREADS else 0
    # The context carries NumPy's error state.
    helpers = [
        _pool(os.getpid()).submit(copy_context().run, drain) for _ in range(n_helpers)
    ]
    try:
        drain()
    finally:
        wait(helpers)
    for helper in helpers:
        helper.result()
