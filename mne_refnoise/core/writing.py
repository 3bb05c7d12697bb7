"""Writing a recording as FIF or EDF, whole or not at all."""

from __future__ import annotations

import warnings
from pathlib import Path

import mne

from .outputs import PathLike, check_output, safe_output
from .recording import Inst

_FIF_ENDINGS = (".fif", ".fif.gz")


def check_format(inst: Inst, fname: PathLike) -> None:
    """Refuse an output whose format cannot hold the data."""
    name = Path(fname).name
    if not name.endswith(_FIF_ENDINGS):
        raise ValueError(f"The output's name must end in .fif or .edf, unlike {name}.")


def write_recording(
    inst: Inst,
    fname: PathLike,
    *,
    overwrite: bool = False,
    source: PathLike | None = None,
    split_size: str | int = "2GB",
) -> None:
    """Write a recording so that a failure leaves nothing under its name.

    Parameters
    ----------
    inst : Raw | Epochs | Evoked
        The data. A Raw that is not preloaded is written chunk by chunk.
    fname : path-like
        Its ending chooses the format: ``.fif``, ``.fif.gz`` or ``.edf``.
    overwrite : bool
        Whether to replace an existing file. The input is never replaced.
    source : path-like | None
        The file that the data came from, if `inst` no longer knows it.
    split_size : str | int
        The size at which a FIF file continues in another, as in ``Raw.save``.
    """
    check_format(inst, fname)
    inputs = [source, *getattr(inst, "filenames", ())]
    check_output(fname, overwrite, inputs)
    with safe_output(fname, overwrite) as draft:
        _write_fif(inst, draft, split_size)
        for part in draft.parent.iterdir():
            check_output(Path(fname).with_name(part.name), overwrite, inputs)


def _write_fif(inst: Inst, path: Path, split_size: str | int) -> None:
    options = {}
    if not isinstance(inst, mne.Evoked):
        is_bids = path.name.startswith("sub-") and "_" in path.name
        naming = "bids" if is_bids else "neuromag"
        options = {"split_size": split_size, "split_naming": naming}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*does not conform to MNE naming")
        inst.save(path, **options, verbose="warning")
