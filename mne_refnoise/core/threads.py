"""Spreading NumPy work over groups of channels."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

_THREADS = min(cpu_count(), 8)
_GROUP_VALUES = 2**16  # a group's arrays should stay in the core's own cache
_FEWEST_GROUPS_FOR_THREADS = 8


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS's idle threads from spinning against ours, amid small products."""
    with _controller().limit(limits=1, user_api="blas"):
        yield


def for_row_groups(work: Callable[[slice], object], n_rows: int, row_size: int) -> None:
    """Call `work` on slices that cover the rows, in threads where that pays."""
    step = max(_GROUP_VALUES // row_size, 1)
    groups = [slice(first, first + step) for first in range(0, n_rows, step)]
    n_threads = _THREADS if len(groups) >= _FEWEST_GROUPS_FOR_THREADS else 1

    def share(thread: int) -> None:
        for group in groups[thread::n_threads]:
            work(group)

    with ThreadPoolExecutor(n_threads) as pool:
        others = [pool.submit(share, thread) for thread in range(1, n_threads)]
        share(0)
        for other in others:
            other.result()
