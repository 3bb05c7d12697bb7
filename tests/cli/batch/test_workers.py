import ctypes
import faulthandler
import logging
import multiprocessing.forkserver
import os
import shutil
import signal
import sys
import threading
import time

import pytest
from numpy.testing import assert_array_equal

from mne_refnoise.cli import inputs
from mne_refnoise.cli.batch import workers

FAST = ("--method", "fdaf")
NO_KERNELS = ("--method", "regression")  # quicker in a process that starts afresh
forks = pytest.mark.skipif(sys.platform != "linux", reason="a patch needs a fork")


def faulty_reader(read):
    """Return a reader that ends in the way that a file's name says."""

    def faulty(path):
        faulthandler.disable()
        if "segfault" in path.name:
            ctypes.string_at(0)
        elif "exits" in path.name:
            sys.exit(3)
        elif "quits" in path.name:
            os._exit(0)
        elif "killed" in path.name:
            os.kill(os.getpid(), signal.SIGKILL)
        return read(path)

    return faulty


def add_faulty(study, *faults):
    for fault in faults:
        shutil.copy(study / "a_raw.fif", study / f"a_{fault}_raw.fif")


@forks
@pytest.mark.parametrize("jobs", [1, 2])
def test_a_crash_fails_alone(command, study, tmp_path, monkeypatch, summary, jobs):
    said = {
        "segfault": "Segmentation",
        "exits": "3",
        "quits": "died",
        "killed": "memory",
    }
    add_faulty(study, *said)
    monkeypatch.setattr(inputs, "read_recording", faulty_reader(inputs.read_recording))
    out = tmp_path / "out"
    assert command("clean", study, "-o", out, "--jobs", jobs, *FAST)[0] == 1
    rows = summary(out)
    for fault, words in said.items():
        row = rows.pop(f"a_{fault}_raw.fif")
        assert row["status"] == "failed" and words in row["message"]
    assert [row["status"] for row in rows.values()] == ["cleaned"] * 3
    assert len(list(out.iterdir())) == 4


def test_processes_started_as_on_macos(command, study, tmp_path, monkeypatch, statuses):
    monkeypatch.setattr(workers, "_START_METHOD", "spawn")
    assert command("clean", study, "-o", tmp_path / "out", *NO_KERNELS)[0] == 0
    assert statuses(tmp_path / "out") == ["cleaned"] * 3


@forks
def test_a_crash_fails_alone_on_a_cluster(command, study, tmp_path, summary, read):
    distributed = pytest.importorskip("distributed")
    import dask

    faulty = faulty_reader(inputs.read_recording)

    def break_the_reader():
        inputs.read_recording = faulty

    add_faulty(study, "segfault")
    # Each worker that is killed would be followed by one that imports all again.
    preloaded = [
        "distributed",
        "pytest",
        workers.__name__,
        "mne_refnoise.quality.measures",
    ]
    multiprocessing.set_forkserver_preload(preloaded)
    multiprocessing.forkserver.ensure_running()
    settings = {
        "distributed.scheduler.allowed-failures": 0,
        "distributed.worker.multiprocessing-method": "forkserver",
    }
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=4,
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        client.register_worker_callbacks(break_the_reader)
        options = ("--scheduler", cluster.scheduler_address, *NO_KERNELS)
        assert command("clean", study, "-o", out := tmp_path / "out", *options)[0]
    failed = [name for name, row in summary(out).items() if row["status"] == "failed"]
    assert failed == ["a_segfault_raw.fif"]
    assert [row["status"] for row in summary(out).values()].count("cleaned") == 3
    assert len(list(out.iterdir())) == 4
    assert_array_equal(read(out / "c_raw.fif"), read(out / "a_raw.fif"))


def test_cluster_with_a_worker_killed_midway(command, noisy, tmp_path, read, statuses):
    distributed = pytest.importorskip("distributed")
    (study := tmp_path / "study").mkdir()
    for index in range(6):
        noisy.save(study / f"run{index}_raw.fif")
    out, killed = tmp_path / "out", []
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:

        def kill_a_busy_worker():
            deadline = time.monotonic() + 100
            while not killed and time.monotonic() < deadline:
                for worker in list(cluster.scheduler.workers.values()):
                    if worker.processing and not killed and any(out.glob("*.fif")):
                        os.kill(cluster.workers[worker.name].pid, 9)
                        killed.append(worker.name)
                time.sleep(0.005)

        killer = threading.Thread(target=kill_a_busy_worker, daemon=True)
        killer.start()
        address = ("--scheduler", cluster.scheduler_address)
        assert command("clean", study, "-o", out, *address, *FAST)[0] == 0
    assert killed
    assert len(statuses(out)) == 6 and "failed" not in statuses(out)
    assert len(list(out.iterdir())) == 7
    for index in range(1, 6):
        assert_array_equal(
            read(out / f"run{index}_raw.fif"), read(out / "run0_raw.fif")
        )
