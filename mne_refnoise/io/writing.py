"""Writing a recording as FIF, EDF or BDF, whole or not at all."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path

import mne

from ..core.outputs import PathLike, check_output, is_among, safe_output
from ..core.recording import Inst
from .edf.writer import check_edf, write_edf
from .fif import check_fif, write_fif
from .formats import FIF_ENDINGS, is_edf, is_fif
from .sources import as_list, fif_parts, may_be_cut_from, source_files


def check_format(inst: Inst, fname: PathLike) -> None:
    """Refuse an output whose format cannot hold the data, without reading them."""
    name = Path(fname).name
    if not is_edf(name) and not name.endswith(FIF_ENDINGS):
        raise ValueError(
            f"The output's name must end in .fif or .edf (or .bdf), unlike {name}."
        )
    items = as_list(inst)
    kinds = (
        (mne.Evoked,) if items is inst else (mne.io.BaseRaw, mne.BaseEpochs, mne.Evoked)
    )
    if not items or not all(isinstance(item, kinds) for item in items):
        raise TypeError("Expected Raw, Epochs, Evoked or a list of Evoked.")
    if len({(*item.ch_names, item.info["sfreq"]) for item in items}) > 1:
        raise ValueError(
            "The averages in one file must have the same channels and sampling rate."
        )
    check = check_edf if is_edf(name) else check_fif
    for item in items:
        check(item)


def existing_output(fname: PathLike) -> list[Path]:
    """Return an output's parts that are on disk, under either split naming."""
    path = Path(fname).expanduser()
    if not is_fif(path):
        return [path] if path.is_file() else []
    start, _, rest = path.name.rpartition("_")
    return _own_parts(path, [path, path.with_name(f"{start}_split-01_{rest}")])


def _own_parts(path: Path, firsts: Sequence[Path]) -> list[Path]:
    """Follow files to their later parts, as far as those are named after `path`.

    A renamed copy of a first part still leads to the parts of its original.
    """
    stem, ending = map(re.escape, os.path.splitext(path.name))
    start, _, suffix = stem.rpartition("_")
    names = re.compile(rf"({stem}(-\d+)?|{start}_split-\d+_{suffix}){ending}")
    parts = dict.fromkeys(part for first in firsts for part in fif_parts(first))
    return [p for p in parts if p.parent == path.parent and names.fullmatch(p.name)]


def write_recording(
    inst: Inst,
    fname: PathLike,
    *,
    overwrite: bool = False,
    source: PathLike | None = None,
    split_size: str | int = "2GB",
    split_naming: str = "neuromag",
    protect: Sequence[PathLike] = (),
) -> list[Path]:
    """Write a recording so that a failure leaves nothing under its name.

    From EDF or BDF to either, the signals that were not changed are copied with their
    digital values and rates, and the header keeps its text.

    Parameters
    ----------
    inst : Raw | Epochs | Evoked | list of Evoked
        The data. A Raw that is not preloaded is written chunk by chunk; for EDF
        and BDF it is read twice.
    fname : path-like
        Its ending chooses the format: ``.fif``, ``.fif.gz``, ``.edf`` or ``.bdf``.
    overwrite : bool
        Whether to replace an existing output, with all of its parts. An input is
        never replaced.
    source : path-like | None
        The file that the data came from, if `inst` no longer knows it. An EDF
        or BDF source lends its header to such an output, and a FIF source its
        precision to a FIF output.
    split_size : str | int
        The size at which a FIF file continues in another, as in ``Raw.save``.
    split_naming : "neuromag" | "bids"
        How the parts are named, as in ``Raw.save``.
    protect : sequence of path-like
        Other files that neither the output nor one of its parts may replace.

    Returns
    -------
    files : list of Path
        What was written. The first is the one to open.

    See Also
    --------
    read_recording
    """
    check_format(inst, fname)
    given = Path(source).expanduser() if source else None
    own = source_files(inst, given)
    origin, inputs = given or next(iter(own), None), [*own, *protect]
    path = check_output(fname, overwrite, inputs)
    old = existing_output(path)
    if old:
        check_output(old[0], overwrite, inputs)
        if not origin and may_be_cut_from(inst, old[0]):
            raise ValueError(
                f"The output {old[0]} is an input, as far as can be told: it holds "
                "data from which these could have been cut. Choose another name, or "
                "name their true file with source=."
            )
    inst = [inst] if isinstance(inst, mne.Evoked) else inst
    with safe_output(path, overwrite) as draft:
        if is_edf(path):
            write_edf(inst, draft, origin)
        else:
            naming = split_naming if "_" in path.name else "neuromag"
            write_fif(inst, draft, origin, split_size, naming)
        new = [path.with_name(part.name) for part in existing_output(draft)]
        for part in new:
            check_output(part, overwrite, inputs)
        if is_fif(path):  # parts that have lost their first one
            old += _own_parts(path, [part for part in new if part not in old])
    for part in old:
        if part not in new and not is_among(part, inputs):
            part.unlink(missing_ok=True)
    return new
