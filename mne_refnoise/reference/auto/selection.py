"""AutoDenoiser's use of the references: score, choose by band, and fit the winners."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core import spans
from ...core.spectra import decibels
from ..brain import Head
from ..fdaf.cross_spectra import cross_spectra
from ..fdaf.weights import FEWEST_WINDOWS, SpectralFit, spectral_weights
from ..filtering.fir import Filters
from ..filtering.tracks import Tracks
from .candidates import (
    FDAF,
    NOTHING,
    REGRESSION,
    Candidate,
    fixed_candidates,
    sliding_candidates,
)
from .choice import bands_with_lines, choose
from .scoring import STALE, Band, CrossValidation, HeldOut

MOST_BRAIN_LOSS = 0.25  # of its field; more is warned of, and bars regression
_FEWEST_SAMPLES = 64
# Neighbouring sensors tell the same, so a sample of them is scored. The most
# affected ones are in it, or interference at a few sensors could be missed.
_N_SCORED, _N_MOST_AFFECTED = 40, 8
_GOLDEN = (5**0.5 - 1) / 2
# Sliding FDAF is tried on a few windows, and then on more. It must beat fixed weights
# by so many dB in some band: steady rooms give up to 1.7, and the first try is noisy.
_FIRST_PROBES, _FIRST_LEAD = 6, 1.5
_ALL_PROBES, _LEAD_IF_CHANGING = 24, 2.0
_DOUBLE_BELOW = 3.0  # hertz; here a short window gains on drift in a steady room too


class Selection(NamedTuple):
    """What was chosen; `AutoDenoiser` documents the fields, as its attributes."""

    bands: list[Band]
    scores: dict[str, np.ndarray]
    choices: list[str]
    change: float
    held_out: float
    window: int  # the longest in use, in samples
    filters: dict[str, Filters]  # of each chosen method
    sliding_blocks: dict[str, int]


def band_indices(freqs: np.ndarray, bands: list[Band]) -> np.ndarray:
    """Return the index of the band that each frequency lies in."""
    return np.searchsorted([low for low, _ in bands], freqs, side="right") - 1


def select(tracks: Tracks, head: Head) -> Selection:
    """Choose a method for each band, and fit those to all the data."""
    candidates = fixed_candidates(tracks)
    window = candidates[FDAF].window
    fdaf, scored = _fit_fdaf(tracks, window, head)
    validation = CrossValidation(
        replace(tracks, rows=tracks.rows[scored]), candidates, head.of_channels(scored)
    )
    held_out = validation.held_out
    bands = bands_with_lines(held_out, tracks.sfreq / window)
    scores = held_out.scores(bands)

    sliding = sliding_candidates(tracks)
    if found := _best_sliding(validation, sliding, bands):
        best, probes = found
        candidates[best] = sliding[best]
        # It was scored on fewer data, so its lead over FDAF there is what counts.
        own = scores[FDAF] + probes[best] - probes[FDAF]
        # Fixed weights have seen the room on both sides of each held-out block, which
        # flatters them: they are charged what they lose when the fit lies further off.
        for name in scores.keys() - {NOTHING}:
            scores[name] += (probes[STALE] - probes[FDAF]).clip(0)
        scores[best] = own

    fits, takes_brain = {FDAF: fdaf.filters}, np.zeros(len(bands), dtype=bool)
    if REGRESSION in candidates:
        fits[REGRESSION] = candidates[REGRESSION].fit(tracks, head) or fdaf.filters
        loss = head.subtracted(fits[REGRESSION].weights)
        takes_brain[:] = loss is not None and loss[0] > MOST_BRAIN_LOSS
        freqs = np.fft.rfftfreq(window, 1 / tracks.sfreq)
        takes_brain[band_indices(freqs[fdaf.spared], bands)] = True
    choices = choose(scores, bands, held_out, takes_brain)
    chosen = {name: c for name, c in candidates.items() if name in choices}
    return Selection(
        bands,
        scores,
        choices,
        _total_change(held_out, bands, choices, scores),
        held_out.seconds,
        max([window, *(candidate.window for candidate in chosen.values())]),
        {
            n: fits.get(n) or c.fit(tracks, head) or fits[FDAF]
            for n, c in chosen.items()
        },
        {name: c.block for name, c in chosen.items() if c.block},
    )


def _fit_fdaf(
    tracks: Tracks, window: int, head: Head
) -> tuple[SpectralFit, np.ndarray]:
    """Fit plain FDAF to all the data, and choose the channels to score on."""
    spectra = cross_spectra(tracks, window)
    is_short = spans.total(tracks.spans) < _FEWEST_SAMPLES
    if is_short or spectra is None or spectra.n_windows < FEWEST_WINDOWS:
        raise ValueError(
            "The recording's good stretches are too short to hold any data out. "
            "Fit on a longer recording, or use ReferenceRegression."
        )
    fit = spectral_weights(spectra, "significant", tracks.sfreq, head)
    explained = np.einsum("crf,fcr->fc", fit.filters.weights.conj(), spectra.cross).real
    shares = np.sum(explained / (spectra.power + np.finfo(float).tiny), axis=0)
    # Every n-th channel could be one axis or one type of sensor alone.
    ranks = np.arange(len(shares)) * _GOLDEN % 1
    ranks[np.argsort(-shares)[:_N_MOST_AFFECTED]] = -1
    return fit, np.sort(np.argsort(ranks)[:_N_SCORED])


def _best_sliding(
    validation: CrossValidation, sliding: dict[str, Candidate], bands: list[Band]
) -> tuple[str, dict[str, np.ndarray]] | None:
    """Find one sliding method, as each more costs a pass; none in a steady room."""
    if not (names := list(sliding)):
        return None
    needed = np.array([2 if low < _DOUBLE_BELOW else 1 for low, _ in bands])

    def lead(scores: dict[str, np.ndarray], name: str) -> np.ndarray:
        return (scores[FDAF].clip(max=0) - scores[name]).clip(0)

    first = validation.probe({names[0]: sliding[names[0]]}, _FIRST_PROBES)
    if all(lead(first.scores(bands), names[0]) <= _FIRST_LEAD * needed):
        return None
    scores = validation.probe(sliding, _ALL_PROBES, with_stale=True).scores(bands)
    best = max(names, key=lambda name: lead(scores, name).sum())
    is_changing = any(lead(scores, best) > _LEAD_IF_CHANGING * needed)
    return (best, scores) if is_changing else None


def _total_change(
    held_out: HeldOut,
    bands: list[Band],
    choices: list[str],
    scores: dict[str, np.ndarray],
) -> float:
    """Return the median channel's change of power over all bands, in dB."""
    edges = np.unique(bands)
    before = held_out.in_bands(NOTHING, edges)
    after = {name: before * 10 ** (score / 10) for name, score in scores.items()}
    after |= {name: held_out.in_bands(name, edges) for name in held_out.power}
    left = sum(after[name][:, index] for index, name in enumerate(choices))
    return float(np.median(decibels(left, before.sum(axis=1))))
