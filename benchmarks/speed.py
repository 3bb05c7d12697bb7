"""Time and memory, ours over the peer's in the same run."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

from . import eyes, reference_speed, sam
from .measure import NoData, best_times, in_new_process, peak_megabytes

Rows = Iterator[dict[str, Any]]

# Ours, the peer, the contest, and the least ratio that we accept.
_CONTESTS = (
    (
        "static regression",
        "MNE `regress_artifact`",
        reference_speed.static_contest,
        1.2,
    ),
    ("regression, 21 lags", "meegkit `tsr`", reference_speed.lagged_contest, 3),
    ("FDAF", "MNE `filter(1, 40)`", reference_speed.fdaf_contest, 1.5),
    ("NLMS, 32 taps", "padasip", eyes.nlms_contest, 100),
    ("blink filter", "MNE ICA, defaults", eyes.blink_contest, 5),
    ("blink filter", "MNE ICA, 20 components", partial(eyes.blink_contest, 20), None),
    ("SAM, 40,000 voxels", "MNE forward + LCMV", sam.contest, 15),
)
_FIRST_CALLS = {
    "FDAF": "rn.FDAF().fit_transform(rn.simulation.simulate_room(2).raw)",
    "line enhancer": "rn.simulation.simulate_eyes('rhythmic').raw.refnoise.ale()",
    "SAM": "rn.SAM(sources=0.02).fit(rn.simulation.simulate_phantom()).image()",
}


def peer_rows() -> Rows:
    """Run each contest: fit plus transform, after a warm-up."""
    for name, peer, make, target in _CONTESTS:
        try:
            contest = make()
        except NoData:
            continue
        ours, theirs = best_times(*contest)
        verdict = "met" if target and theirs / ours >= target else "MISSED"
        yield {
            "Ours": name,
            "Peer": peer,
            "Seconds": f"{ours:.3g} / {theirs:.3g}",
            "Times faster": f"{theirs / ours:.1f}",
            "Target": f"{target}, {verdict}" if target else "none",
            "Peak MB": " / ".join(f"{peak_megabytes(work):.0f}" for work in contest),
        }


def sharing_rows() -> Rows:
    """Measure how many times faster the line enhancer is with shared weights."""
    for algorithm in ("nlms", "rls"):
        row = {"Algorithm": algorithm}
        for n_channels in (4, 64):
            shared, separate = best_times(*eyes.sharing_contest(algorithm, n_channels))
            row[f"{n_channels} channels"] = f"{separate / shared:.1f}"
        yield row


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
