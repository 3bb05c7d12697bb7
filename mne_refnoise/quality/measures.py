"""How a recording's spectrum changed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core import spans
from ..core.channels import Picks, good_names, picked_names
from ..core.checks import check_band
from ..core.recording import Inst, Recording
from ..core.spans import Span
from ..core.spectra import band_name, block_power, decibels, standard_bands
from ..core.tables import as_text

_WINDOW = 2.0  # seconds
_MOST_WINDOWS = 120
_WINDOWS_TO_FIND_CHANGES = 12


@dataclass(frozen=True)
class Spectra:
    """Spectral densities of versions of one recording, from the same windows.

    Attributes
    ----------
    density : ndarray, shape (n_versions, n_channels, n_freqs)
        In the channels' unit squared per hertz.
    types : list of str
        Of each channel.
    windows : list of Span
        The samples that were measured.
    """

    freqs: np.ndarray
    density: np.ndarray
    ch_names: list[str]
    types: list[str]
    sfreq: float
    windows: list[Span]


@dataclass(frozen=True)
class BandChange:
    """The change of power by band and channel; negative is a reduction.

    Attributes
    ----------
    bands : list of (float, float)
        In hertz. The last one is the whole spectrum.
    ch_names : list of str
    db : ndarray, shape (n_channels, n_bands)
    """

    bands: list[tuple[float, float]]
    ch_names: list[str]
    db: np.ndarray

    @property
    def median(self) -> np.ndarray:
        """The median over channels, in dB for each band."""
        return np.median(self.db, axis=0)

    def table(self) -> list[dict[str, Any]]:
        """Return a row for each band, with the median and the extreme channels."""
        names = [*map(band_name, self.bands[:-1]), "all"]
        return [
            {
                "Band": name,
                "Median change (dB)": round(float(np.median(db)), 1) + 0,
                "Best channel (dB)": round(float(db.min()), 1) + 0,
                "Worst channel (dB)": round(float(db.max()), 1) + 0,
            }
            for name, db in zip(names, self.db.T, strict=True)
        ]

    def __str__(self) -> str:
        return as_text(self.table())


def _windows(within: list[Span], sfreq: float) -> list[Span]:
    """Choose half-overlapping windows, from all over a long recording."""
    lengths = [stop - start for start, stop in within]
    size = min(round(_WINDOW * sfreq), max(lengths), max(sum(lengths) // 2, 16))
    starts = np.concatenate(
        [np.arange(a, b - size + 1, max(size // 2, 1)) for a, b in within]
    )
    chosen = np.linspace(0, len(starts) - 1, min(len(starts), _MOST_WINDOWS))
    return [(start, start + size) for start in starts[chosen.astype(int)].tolist()]


def _changed_names(versions: list[Recording], windows: list[Span]) -> list[str]:
    """Return the good data channels; only those that differ, if any do."""
    first = versions[0]
    names = [
        name
        for name in good_names(first.info, picked_names(first.info, "all"))
        if all(name in version.info["ch_names"] for version in versions)
    ]
    differ = np.zeros(len(names), dtype=bool)
    for window in windows[:: -(-len(windows) // _WINDOWS_TO_FIND_CHANGES)]:
        before, *others = (v.read(v.rows(names), *window) for v in versions)
        for after in others:  # the tolerance allows for a file's single precision
            same = np.isclose(after, before, rtol=3e-7, atol=0, equal_nan=True)
            differ |= ~same.all(axis=1)
    changed = [name for name, differs in zip(names, differ, strict=True) if differs]
    data = picked_names(first.info, "data")
    return (
        [n for n in changed if n in data] or changed or [n for n in names if n in data]
    )


def measure_spectra(insts: Sequence[Inst], picks: Picks = None) -> Spectra:
    """Measure versions of one recording, leaving out the first one's BAD spans."""
    versions = [Recording(inst) for inst in insts]
    first = versions[0]
    for other in versions[1:]:
        same_rate = math.isclose(other.sfreq, first.sfreq, rel_tol=1e-6)
        # An EDF file may be padded to a whole record.
        padding = other.n_times - first.n_times
        most = first.sfreq if first.kind == "Raw" else 0
        if other.kind != first.kind or not same_rate or not 0 <= padding <= most:
            raise ValueError(
                "The recordings differ in kind, length or sampling rate. Compare one "
                "recording with its own cleaned version."
            )
    windows = _windows(first.good or first.segments, first.sfreq)
    size = spans.total(windows[:1])
    if picks is None:
        names = _changed_names(versions, windows)
    else:
        names = good_names(first.info, picked_names(first.info, picks))
    if not names or size < 2:
        raise ValueError("There is nothing to compare. Check picks and the length.")
    rows = [version.rows(names) for version in versions]
    power = np.zeros((len(versions), len(names), size // 2 + 1))
    counts = np.zeros(len(names))
    levels = np.full((len(windows), *power.shape[:2]), np.nan)
    for window, level in zip(windows, levels, strict=True):
        blocks = np.array(
            [v.read(r, *window) for v, r in zip(versions, rows, strict=True)]
        )
        finite = np.isfinite(blocks).all(axis=(0, 2))
        blocks = blocks[:, finite]
        means = blocks.mean(axis=2)
        power[:, finite] += block_power(blocks - means[..., np.newaxis])
        level[:, finite] = means
        counts += finite
    if first.kind == "Raw":  # drift that is slower than a window
        power[..., 0] += counts * np.ma.masked_invalid(levels).var(axis=0).filled(0)
    freqs = np.fft.rfftfreq(size, 1 / first.sfreq)
    density = power / np.maximum(counts, 1)[:, np.newaxis] / freqs[1]
    types = first.info.get_channel_types(rows[0])
    return Spectra(freqs, density, names, types, first.sfreq, windows)


def change_of(
    spectra: Spectra, bands: Sequence[tuple[float, float]] | None = None
) -> BandChange:
    """Sum the first two of some spectra over bands."""
    nyquist = spectra.sfreq / 2

    def bins(band: tuple[float, float]) -> np.ndarray:
        below = (spectra.freqs < band[1]) | (band[1] >= nyquist)
        return (spectra.freqs >= band[0]) & below

    if bands is None:
        bands = [band for band in standard_bands(spectra.sfreq) if bins(band).any()]
    bands = [check_band("A band", band, spectra.sfreq) for band in bands]
    if empty := [band_name(band) for band in bands if not bins(band).any()]:
        raise ValueError(
            f"{', '.join(empty)}: narrower than the resolution of "
            f"{spectra.freqs[1]:g} Hz. Choose wider bands."
        )
    bands = [*bands, (0.0, nyquist)]
    before, after = spectra.density[:2] @ np.transpose([bins(band) for band in bands])
    return BandChange(bands, spectra.ch_names, decibels(after, before))


def band_change(
    before: Inst,
    after: Inst,
    *,
    bands: Sequence[tuple[float, float]] | None = None,
    picks: Picks = None,
) -> BandChange:
    """Measure the change of power in each band and channel.

    Parameters
    ----------
    before, after : Raw | Epochs | Evoked
        A recording and its cleaned version. Of a long one, 120 windows of 2 s
        from all over it are read. BAD spans and NaN are left out.
    bands : sequence of (float, float) | None
        In hertz; None covers the spectrum with the usual ones.
    picks : str | list | slice | None
        None is the good data channels that differ.

    Returns
    -------
    change : BandChange
        Print it for a table.

    Notes
    -----
    Less power is not proof of less noise, as lost brain signal lowers it too.
    """
    return change_of(measure_spectra([before, after], picks), bands)


def shielding_of(spectra: Spectra) -> np.ndarray:
    """Return the amplitude of the first of some spectra over that of the second."""
    return 10 ** (decibels(spectra.density[0], spectra.density[1]) / 20)


def shielding_factor(
    before: Inst, after: Inst, *, picks: Picks = None
) -> tuple[np.ndarray, np.ndarray]:
    """Measure by what factor the amplitude fell, against frequency.

    Parameters
    ----------
    before, after : Raw | Epochs | Evoked
        A recording and its cleaned version.
    picks : str | list | slice | None
        None is the good data channels that differ.

    Returns
    -------
    freqs : ndarray, shape (n_freqs,)
        In hertz.
    factor : ndarray, shape (n_channels, n_freqs)
        Under 1 where noise was added.
    """
    spectra = measure_spectra([before, after], picks)
    return spectra.freqs, shielding_of(spectra)
