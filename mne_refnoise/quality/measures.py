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
_MOST_WINDOWS = 120  # they give the power of a bin to 0.4 dB
_FEWEST_SAMPLES = 16  # in a window; otherwise a short recording is cut in two
_WINDOWS_TO_FIND_CHANGES = 12
_SINGLE_PRECISION = 3e-7  # in which a file may have held the samples


@dataclass(frozen=True)
class BandChange:
    """The change of power by band and channel; negative is a reduction.

    Attributes
    ----------
    bands : list of (float, float)
        In hertz. The last one is the whole spectrum.
    ch_names : list of str
    db : ndarray, shape (n_channels, n_bands)
    median : ndarray, shape (n_bands,)
        The median over channels.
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
    size = min(
        round(_WINDOW * sfreq), max(lengths), max(sum(lengths) // 2, _FEWEST_SAMPLES)
    )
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
        for after in others:
            same = np.isclose(after, before, _SINGLE_PRECISION, atol=0, equal_nan=True)
            differ |= ~same.all(axis=1)
    changed = [name for name, differs in zip(names, differ, strict=True) if differs]
    data = picked_names(first.info, "data")
    return (
        [n for n in changed if n in data] or changed or [n for n in names if n in data]
    )


def _check_alike(first: Recording, other: Recording) -> None:
    same_rate = math.isclose(other.sfreq, first.sfreq, rel_tol=1e-6)
    # An EDF file may be padded to a whole record.
    padding = other.n_times - first.n_times
    most = first.sfreq if first.kind == "Raw" else 0
    if other.kind != first.kind or not same_rate or not 0 <= padding <= most:
        raise ValueError(
            "The recordings differ in kind, length or sampling rate. Compare one "
            "recording with its own cleaned version."
        )


class Spectra:
    """Versions of one recording, measured in the same windows outside BAD spans.

    `density` is (n_versions, n_channels, n_freqs), in their unit squared per hertz.
    """

    def __init__(self, insts: Sequence[Inst], picks: Picks = None) -> None:
        self.versions = [Recording(inst) for inst in insts]
        first = self.versions[0]
        for other in self.versions[1:]:
            _check_alike(first, other)
        self.info, self.sfreq = first.info, first.sfreq
        self.windows = _windows(first.good or first.segments, first.sfreq)
        size = spans.total(self.windows[:1])
        if picks is None:
            self.ch_names = _changed_names(self.versions, self.windows)
        else:
            self.ch_names = good_names(first.info, picked_names(first.info, picks))
        if not self.ch_names or size < 2:
            raise ValueError("There is nothing to compare. Check picks and the length.")
        self.freqs = np.fft.rfftfreq(size, 1 / first.sfreq)
        power = np.zeros((len(insts), len(self.ch_names), len(self.freqs)))
        counts = np.zeros(len(self.ch_names))
        levels = np.full((len(self.windows), *power.shape[:2]), np.nan)
        for window, level in zip(self.windows, levels, strict=True):
            blocks = self.read(self.ch_names, *window)
            finite = np.isfinite(blocks).all(axis=(0, 2))
            blocks = blocks[:, finite]
            level[:, finite] = means = blocks.mean(axis=2)
            power[:, finite] += block_power(blocks - means[..., np.newaxis])
            counts += finite
        if first.kind == "Raw":  # drift that is slower than a window
            power[..., 0] += counts * np.ma.masked_invalid(levels).var(axis=0).filled(0)
        self.density = power / np.maximum(counts, 1)[:, np.newaxis] / self.freqs[1]

    def read(self, names: list[str], start: int, stop: int) -> np.ndarray:
        """Return samples, (n_versions, n_channels, n_times)."""
        return np.array([v.read(v.rows(names), start, stop) for v in self.versions])

    def shielding(self) -> np.ndarray:
        """Return the amplitude of the first version over that of the second."""
        return 10 ** (decibels(self.density[0], self.density[1]) / 20)

    def change(self, bands: Sequence[tuple[float, float]] | None = None) -> BandChange:
        """Compare the second version with the first, by band."""
        nyquist, freqs = self.sfreq / 2, self.freqs

        def bins(band: tuple[float, float]) -> np.ndarray:
            return (freqs >= band[0]) & ((freqs < band[1]) | (band[1] >= nyquist))

        if bands is None:
            bands = [band for band in standard_bands(self.sfreq) if bins(band).any()]
        bands = [check_band("A band", band, self.sfreq) for band in bands]
        if empty := [band_name(band) for band in bands if not bins(band).any()]:
            raise ValueError(
                f"{', '.join(empty)}: narrower than the resolution of {freqs[1]:g} Hz. "
                "Choose wider bands."
            )
        bands = [*bands, (0.0, nyquist)]
        before, after = self.density[:2] @ np.transpose([bins(band) for band in bands])
        return BandChange(bands, self.ch_names, decibels(after, before))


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
    return Spectra([before, after], picks).change(bands)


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
    spectra = Spectra([before, after], picks)
    return spectra.freqs, spectra.shielding()
