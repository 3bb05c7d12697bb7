"""Clocks, memory gauges and the way to the public recordings."""

from __future__ import annotations

import importlib
import os
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

Contest = tuple[Callable[[], object], Callable[[], object]]
Row = dict[str, Any]
Rows = Iterator[Row]

_SECONDS = 12.0


class NoData(Exception):
    """The public recordings are not at hand."""


def benchmark_modules() -> list[ModuleType]:
    """Import the modules here; each may list `TABLES` and speed `CONTESTS`."""
    names = sorted(path.stem for path in Path(__file__).parent.glob("[!_]*.py"))
    return [importlib.import_module(f"{__package__}.{name}") for name in names]


def public_data() -> Path:
    """Return the folder of public recordings."""
    if not (folder := os.environ.get("MNE_REFNOISE_DATA")):
        raise NoData("MNE_REFNOISE_DATA does not name the public recordings")
    return Path(folder)


def best_times(*contestants: Callable[[], object]) -> list[float]:
    """Return the best seconds of each, from 2 to 15 turns after a warm-up."""
    times: list[list[float]] = []
    while len(times) < 3 or (len(times) < 16 and sum(map(sum, times[1:])) < _SECONDS):
        times.append([_seconds(work) for work in contestants])
    return [min(own) for own in zip(*times[1:], strict=True)]


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def peak_megabytes(work: Callable[[], object]) -> float:
    """Return the most that Python and NumPy hold at once, beyond the input."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def in_new_process(*arguments: object, **environment: str) -> tuple[float, float]:
    """Run Python, and return its seconds and its peak resident megabytes."""
    # A child starts with its parent's peak, so a small process stands in between.
    gauge = (
        "import resource, subprocess, sys, time; began = time.perf_counter(); "
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
        "print(time.perf_counter() - began, "
        "resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", gauge, sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    seconds, peak = map(float, done.stdout.split())
    return seconds, peak * (1 if sys.platform == "darwin" else 1024) / 1e6
