"""Time and memory, ours over the peer's in the same run."""

from __future__ import annotations

import tempfile
from functools import partial

from .measure import (
    NoData,
    Rows,
    benchmark_modules,
    best_times,
    in_new_process,
    peak_megabytes,
)

_FIRST_CALLS = {
    "FDAF": "rn.FDAF().fit_transform(rn.simulation.simulate_room(2).raw)",
    "line enhancer": "rn.simulation.simulate_eyes('rhythmic').raw.refnoise.ale()",
    "SAM": "rn.SAM(sources=0.02).fit(rn.simulation.simulate_phantom()).image()",
}


def peer_rows() -> Rows:
    """Run each contest: fit plus transform, after a warm-up.

    A contest is our name, the peer's, what sets both up, and the least ratio.
    """
    contests = [c for m in benchmark_modules() for c in getattr(m, "CONTESTS", ())]
    for name, peer, make, target in contests:
        try:
            contest = make()
        except NoData as reason:
            print(f"Leaving out {name}: {reason}.")
            continue
        ours, theirs = best_times(*contest)
        verdict = "met" if target and theirs / ours >= target else "MISSED"
        yield {
            "Ours": name,
            "Peer": peer,
            "Seconds": f"{ours:.3g} / {theirs:.3g}",
            "Times faster": f"{theirs / ours:.2f}"
            if theirs < 3 * ours
            else f"{theirs / ours:.1f}",
            "Target": f"{target}, {verdict}" if target else "none",
            "Peak MB": " / ".join(f"{peak_megabytes(work):.0f}" for work in contest),
        }


def start_rows() -> Rows:
    """Measure the import, compiling at the first call, and the paper's whole map."""
    imports = ("import mne_refnoise", "import mne.io, sklearn.base")
    ours, theirs = best_times(*(partial(in_new_process, "-c", i) for i in imports))
    yield {
        "Step": "`import mne_refnoise`",
        "Cost": f"{ours / theirs:.2f} times `{imports[1]}` (at most 1.3)",
    }
    for name, call in _FIRST_CALLS.items():
        with tempfile.TemporaryDirectory() as cache:
            code = f"import mne_refnoise as rn; {call}"
            cold, warm = (
                in_new_process("-c", code, NUMBA_CACHE_DIR=cache)[0] for _ in range(2)
            )
        yield {"Step": f"compiling {name}, once", "Cost": f"{cold - warm:.1f} s"}
    seconds, peak = in_new_process("-c", "import benchmarks.sam as s; s.full_map()")
    yield {
        "Step": "SAM's 1.39-million-voxel map, in a new process",
        "Cost": f"{seconds:.1f} s, {peak:.0f} MB resident (at most 1000)",
    }


TABLES = {"speed": peer_rows, "start": start_rows}
