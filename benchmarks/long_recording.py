"""Memory and time of ``mne-refnoise clean`` from disk to disk."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import mne

import mne_refnoise as rn

from .measure import in_new_process

_METHODS = (
    "gradiometer",
    "regression",
    "regression --lags 0.01",
    "regression --window 4",
    "fdaf",
    "fdaf --block 16",
    "auto",
)


def _write_recordings(folder: Path) -> dict[int, Path]:
    """Write 6 and 60 continuous minutes of 160 channels at 1 kHz."""
    info = rn.simulation.helmet_info(magnetometers=True)
    raw = rn.simulation.simulate_room(60, info=info).raw
    # Followed by its mirror image, a minute repeats without a jump.
    for name, step in (("forth", 1), ("back", -1)):
        mne.io.RawArray(raw.get_data()[:, ::step], info).save(
            folder / f"{name}_raw.fif"
        )
    paths = {}
    for minutes in (6, 60):
        names = ["forth_raw.fif", "back_raw.fif"] * (minutes // 2)
        joined = mne.concatenate_raws([mne.io.read_raw(folder / n) for n in names])
        paths[minutes] = folder / f"{minutes}_minutes_raw.fif"
        joined.set_annotations(None).save(paths[minutes])
    return paths


def rows() -> Iterator[dict[str, Any]]:
    """Clean both lengths with each method; this needs 5 GB of disk."""
    with tempfile.TemporaryDirectory() as name:
        paths = _write_recordings(Path(name))
        for method in _METHODS:
            options = ["-o", Path(name, "out_raw.fif"), "--overwrite", "--method"]
            (short, _), (long, peak) = (
                in_new_process(
                    "-m", "mne_refnoise", "clean", path, *options, *method.split()
                )
                for path in paths.values()
            )
            yield {
                "Method": f"`{method}`",
                "One hour (s)": f"{long:.0f}",
                "Over the time for 6 minutes (at most 12)": f"{long / short:.1f}",
                "Peak MB (at most 800)": f"{peak:.0f}",
            }


TABLES = {"long": rows}
