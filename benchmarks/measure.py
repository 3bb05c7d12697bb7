"""Clocks and memory gauges."""

from __future__ import annotations

import os
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable

_SECONDS_PER_CONTESTANT = 3.0


def best_time(work: Callable[[], object]) -> float:
    """Return the best of 2 to 15 runs after a warm-up, in seconds."""
    work()
    times: list[float] = []
    while len(times) < 2 or (len(times) < 15 and sum(times) < _SECONDS_PER_CONTESTANT):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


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
