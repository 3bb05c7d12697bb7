"""Running jobs in processes of their own, so that a crash costs one file."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from argparse import Namespace
from collections import deque
from collections.abc import Generator, Sequence
from multiprocessing.connection import wait
from typing import Any, TypeAlias

from joblib import cpu_count
from threadpoolctl import threadpool_limits

from ..errors import describe, outlasting_pipes
from .job import run_job
from .summary import Row

Results: TypeAlias = Generator[tuple[Namespace, Row], None, None]

# A fork spares the seconds that importing takes, but is safe on Linux only.
_START_METHOD = "fork" if sys.platform == "linux" else "spawn"
_CONNECT_SECONDS = 10
# Warnings are global, and a cluster's worker has the memory for one recording.
_ONE_AT_A_TIME = threading.Lock()
_KILLED_WORKER = "Its worker died each time. Out of memory, or is the file damaged?"


def _serve(connection: Any, n_threads: int | None) -> None:
    """Do the jobs that arrive, until this process is killed or its parent is."""

    def follow_parent(parent: Any) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent acts on Ctrl-C
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    parent = multiprocessing.parent_process()
    threading.Thread(target=follow_parent, args=[parent], daemon=True).start()
    with threadpool_limits(n_threads), outlasting_pipes():
        while True:
            connection.send(run_job(connection.recv()))


class _Worker:
    """A process that cleans one recording after another."""

    def __init__(self, n_threads: int | None) -> None:
        context: Any = multiprocessing.get_context(_START_METHOD)
        self.connection, far_end = context.Pipe()
        self._process = context.Process(
            target=_serve, args=(far_end, n_threads), daemon=True
        )
        self._process.start()
        far_end.close()

    def is_alive(self) -> bool:
        return self._process.is_alive()

    def result(self) -> Row:
        try:
            return self.connection.recv()
        except (EOFError, OSError):
            self._process.join()
        if (code := self._process.exitcode) == -9:
            cause = "was killed. Out of memory? Try fewer jobs."
        else:
            how = signal.strsignal(-code) if code < 0 else f"exit status {code}"
            cause = f"died ({how}). The file may be damaged."
        return {"status": "failed", "message": f"Its process {cause}"}

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self.connection.close()


def in_processes(jobs: Sequence[Namespace], n_jobs: int) -> Results:
    """Yield each job with its result; a process that dies is replaced."""
    n_jobs = min(cpu_count() if n_jobs == -1 else n_jobs, len(jobs))
    n_threads = max(cpu_count() // n_jobs, 1) if n_jobs > 1 else None
    waiting = deque(jobs)
    workers: list[_Worker] = []
    busy: dict[_Worker, Namespace] = {}
    try:
        while waiting or busy:
            workers = [w for w in workers if w in busy or w.is_alive()]
            while waiting and len(busy) < n_jobs:
                if len(workers) == len(busy):
                    workers.append(_Worker(n_threads))
                worker = next(w for w in workers if w not in busy)
                busy[worker] = waiting.popleft()
                worker.connection.send(busy[worker])
            ready = wait([worker.connection for worker in busy])
            for worker in [w for w in busy if w.connection in ready]:
                yield busy.pop(worker), worker.result()
    finally:
        for worker in workers:
            worker.stop()


def _cluster_task(job: Namespace) -> Row:
    with _ONE_AT_A_TIME:
        return run_job(job)


def on_cluster(jobs: Sequence[Namespace], address: str) -> Results:
    """Yield each job with its result from a dask.distributed cluster."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError as error:
        raise RuntimeError(
            '--scheduler needs dask.distributed. Install the "cluster" extra.'
        ) from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RuntimeError(
            f"No scheduler answers at {address}. Check the address, and that it runs."
        ) from error
    with client:
        if not client.nthreads():
            print("Waiting for the cluster to get a worker.", file=sys.stderr)
        rounds = deque([jobs])
        while rounds:
            together = rounds.popleft()
            futures = {client.submit(_cluster_task, j, pure=False): j for j in together}
            for future in as_completed(futures, loop=client.loop):
                try:
                    row = future.result()
                except KilledWorker:
                    # Dask blames all tasks of a dead worker, so try each on its own.
                    if len(together) > 1:
                        rounds.append([futures[future]])
                        continue
                    row = {"status": "failed", "message": _KILLED_WORKER}
                except Exception as error:
                    row = {"status": "failed", "message": describe(error)}
                yield futures[future], row
