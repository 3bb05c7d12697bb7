"""The eye sources of a recording: their scalp patterns, and how to see their events."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from . import octaves, waveforms
from .octaves import Cosines
from .scalp import STEEP, Scalp
from .waveforms import BAND, RATE, WIDE_BAND, Peaks

# Covariances need only every third sample of the band.
_THINNED = np.s_[..., ::3]
# ICA works in so many dimensions, and so many of its components are tried.
_MAX_DIMENSIONS, _MAX_COMPONENTS = 16, 5
# At its best channel, a blink or a step must reach this many SDs of that channel's EEG.
_LEAST_BLINK, _LEAST_STEP = 4.5, 5.5
# Seconds. So near to an eye movement the subject is awake, and the EEG is the
# background that the movement stands against.
_AWAKE = 4.0
# In half a second, steady EEG rarely has more than this many times its mean power.
_CALM = 4.0
# The field of a wave that reaches so many SDs is judged, over so many seconds each way.
_JUDGED, _FIELD = 3.0, 0.2
# Smooth movement is sought in this band, in hertz. It must exceed the EEG's background
# there by this factor in the EOG, and correlate so well with some EEG channel.
_GAZE_BAND, _GAZE_EXCESS, _LEAST_CORRELATION = (0.2, 3.0), 2.0, 0.3
# A pattern is on one channel alone if its second largest value is under this share of
# its largest, and common to all if its smallest is over that share.
_LONE, _COMMON = 0.1, 0.5
# A sample counts half if it misses by so many SDs plus this share of the event.
_OUTLIER = (3.0, 0.3)
# Added to a covariance's diagonal, as a share of it. Without that, a blink that differs
# a little from the pattern partly cancels itself, and stays.
LOADING = 0.02
_DENSE = 0.5  # events per second that leave no calm between them
# Patterns that correlate better than this are one source seen twice.
_SAME_SOURCE = 0.9


@dataclass(frozen=True)
class EyeSources:
    """Where eye activity shows, and how to see its events.

    The channels are the EEG and then the EOG, each divided by its scale.

    Attributes
    ----------
    kinds : list of "blink" | "saccade" | "gaze"
        One for each source. A model of release 0.1 may have further patterns.
    patterns : ndarray, shape (n_channels, n_sources)
        Each source's size at each channel.
    detectors : ndarray, shape (n_kinds, n_channels)
        Spatial filters that show the sources.
    spreads, heights : ndarray, shape (n_kinds,)
        The SD of the background, and the usual size of events above it.
    controls : ndarray, shape (n_controls, n_channels)
        Spatial filters that are blind to these sources, and show brain waves nearby.
    sds : ndarray, shape (n_kinds + n_controls,)
        The EEG's SD in the detectors and the controls, in `WIDE_BAND`.
    quiet : ndarray, shape (n_channels, n_channels)
        The covariance between events, in `BAND`.
    is_confirmed : bool
        Whether the field shows the sources to be ocular, or only their shape.
    n_eog : int
    """

    kinds: list[str]
    patterns: np.ndarray
    detectors: np.ndarray
    spreads: np.ndarray
    heights: np.ndarray
    controls: np.ndarray
    sds: np.ndarray
    quiet: np.ndarray
    is_confirmed: bool
    n_eog: int = 0

    @property
    def holds_saccades_too(self) -> bool:
        """Whether a lone blink source is seen best in the EOG, where saccades show."""
        return self.kinds == ["blink"] and np.abs(self.patterns).max() > 1

    def sketch(self, data: Cosines) -> tuple[np.ndarray, np.ndarray]:
        """Return each kind's outline and presence, (n_kinds, n_times)."""
        waves = waves_of(self.detectors, data)
        sketches = [
            waveforms.sketch(*source, has_steps=self.holds_saccades_too)
            for source in zip(self.kinds, waves, self.spreads, strict=True)
        ]
        outlines, presence = np.array(sketches).swapaxes(0, 1)
        return outlines, presence


def waves_of(filters: np.ndarray, data: Cosines) -> np.ndarray:
    """Return the output of spatial filters, at the rate that events are sought at."""
    n_times = octaves.length(data.seconds, RATE)
    return data.first(n_times).mixed(filters).sampled(n_times)


def in_band(pieces: Sequence[Cosines], band: tuple[float, float] = BAND) -> np.ndarray:
    """Return a band at that rate, with the pieces end to end."""
    return np.hstack(
        [p.band_passed(*band, octaves.length(p.seconds, RATE)) for p in pieces]
    )


def regularised(cov: np.ndarray, amount: float) -> np.ndarray:
    """Add to the diagonal, so that re-referenced or copied channels do no harm."""
    return cov + np.diag(amount * np.diag(cov) + 1e-12 * np.trace(cov))


def unit_gain_filters(patterns: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return (A' C⁻¹ A)⁻¹ A' C⁻¹: each passes one pattern, with the least noise."""
    matched = np.linalg.solve(cov, patterns)
    return np.linalg.solve(patterns.T @ matched, matched.T)


def controls_for(
    scalp: Scalp, kinds: list[str], patterns: np.ndarray, detectors: np.ndarray
) -> np.ndarray:
    """Return filters for what the sources leave in the regions around them."""
    regions = scalp.controls(kinds, patterns)
    controls = regions - regions @ patterns @ detectors
    # With as many sources as channels, nothing is left.
    return controls[np.abs(controls).max(axis=1) > 1e-6]


class _Candidate(NamedTuple):
    kind: str
    score: float
    pattern: np.ndarray
    at: np.ndarray


def find_sources(pieces: Sequence[Cosines], scalp: Scalp) -> EyeSources | None:
    """Find the strongest blink and saccade source, from events with the eyes' field."""
    data = in_band(pieces)
    detectors = scalp.detectors()
    if not scalp.shows_fall:
        detectors = np.vstack([detectors, _independent_components(data[_THINNED])])
    candidates = []
    for detector in detectors:
        waves = [waves_of(detector, piece) for piece in pieces]
        wave = detector @ data
        for kind, kept in _ocular_samples(data, wave, np.hstack(waves), scalp):
            find = waveforms.find_blinks if kind == "blink" else waveforms.find_saccades
            if not (peaks := find(waves, kept)).at.size:
                continue
            pattern = np.median(_fields(data, wave, peaks.at), axis=1)
            pattern *= np.sign(peaks.sizes[0])
            if not scalp.could_be(kind, pattern):
                continue
            awake = data[:, _awake(peaks.at, len(wave))][_THINNED]
            background = waveforms.spread_of(awake) + 1e-12 * awake.std()
            if score := _score(kind, peaks, pattern / background, data, wave, scalp):
                candidates.append(_Candidate(kind, score, pattern, peaks.at))
    if not (best := _best(candidates, scalp)):
        return None
    kinds, patterns = [c.kind for c in best], np.array([c.pattern for c in best]).T
    awake = _awake(np.hstack([c.at for c in best]), data.shape[1])
    # Until the events are outlined, whatever is loud counts for little as background.
    power = ndimage.uniform_filter1d(np.einsum("ct,ct->t", data, data), round(RATE / 2))
    calm = 2 * np.quantile(power[awake], 0.3) + 1e-300
    quiet = _covariance(data, awake / np.maximum(power / calm, 1) ** 2)
    if len(best[0].at) > _DENSE * len(awake) / RATE:  # then the events are still in it
        quiet = regularised(quiet, LOADING)
    if len(kinds) == 2 and scalp.has_only_eog:
        # If they differ by little beside the EEG, filters that part them pass the EEG.
        white = np.linalg.solve(np.linalg.cholesky(quiet), patterns)
        if _cosine(*white.T) > _SAME_SOURCE:
            kinds, patterns = kinds[:1], patterns[:, :1]
    if kinds == ["blink"] and scalp.has_only_eog:
        patterns = _shared_pattern(unit_gain_filters(patterns, quiet)[0], pieces)
    return _described(kinds, patterns, quiet, pieces, scalp, awake)


def _awake(at: np.ndarray, n_times: int) -> np.ndarray:
    is_event = np.bincount(at, minlength=n_times) > 0
    return ndimage.maximum_filter1d(is_event, round(2 * _AWAKE * RATE))


def _best(candidates: list[_Candidate], scalp: Scalp) -> list[_Candidate]:
    """Return the best blink source, and the best saccade source that is another."""
    ranked = sorted(candidates, key=lambda candidate: -candidate.score)
    blinks = [c for c in ranked if c.kind == "blink"][:1]
    saccades = [c for c in ranked if c.kind == "saccade"]
    for blink in blinks:
        saccades = [
            c
            for c in saccades
            if any(
                _cosine(blink.pattern[rows], c.pattern[rows]) < _SAME_SOURCE
                for rows in (np.s_[:], np.s_[: len(scalp.is_placed)])
            )
        ]
    return blinks + saccades[:1]


def _cosine(one: np.ndarray, other: np.ndarray) -> float:
    return abs(one @ other) / np.sqrt((one @ one) * (other @ other))


def refined(
    sources: EyeSources, pieces: Sequence[Cosines], scalp: Scalp
) -> EyeSources | None:
    """Estimate the sources again from all events in stretches without brain waves."""
    data = in_band(pieces)
    for _ in range(2):  # better patterns give cleaner events, and those better patterns
        sketches = [sources.sketch(piece) for piece in pieces]
        outlines = in_band(
            [
                Cosines.of(outline, piece.seconds)
                for (outline, _), piece in zip(sketches, pieces, strict=True)
            ]
        )
        presence = np.hstack([present for _, present in sketches])
        if sources.kinds == ["blink"] and scalp.has_only_eog:
            patterns = _shared_pattern(sources.detectors[0], pieces)
        else:
            patterns = _robust_patterns(data[_THINNED], outlines[_THINNED])
        holds = [
            present.max() > 0.5 and scalp.steepness(kind, pattern[:, None])[0] > STEEP
            for kind, pattern, present in zip(
                sources.kinds, patterns.T, presence, strict=True
            )
        ]
        if not any(holds):
            return None
        near = ndimage.maximum_filter1d(presence.max(axis=0), round(0.6 * RATE) | 1)
        quiet = _covariance(data - patterns @ outlines, 1.05 - near)
        kinds = np.array(sources.kinds)[holds].tolist()
        sources = _described(kinds, patterns[:, holds], quiet, pieces, scalp)
    return sources


def _shared_pattern(detector: np.ndarray, pieces: Sequence[Cosines]) -> np.ndarray:
    """Fit one pattern to all sudden changes of a source, its pulses and its steps.

    Few channels may not tell saccades from blinks. The blinks' own pattern would then
    add to the saccades wherever the two have opposite signs. What a blink has beyond
    the shared pattern becomes its companion.
    """
    waves = [waves_of(detector, piece) for piece in pieces]
    jumps = np.hstack([waveforms.contrast("saccade", wave) for wave in waves])
    spread = float(waveforms.spread_of(jumps))
    outlines = [
        Cosines.of(waveforms.sketch("saccade", wave, spread)[0][None], piece.seconds)
        for wave, piece in zip(waves, pieces, strict=True)
    ]
    band = _GAZE_BAND[0], BAND[1]  # a gaze that is held has its power below `BAND`
    return in_band(pieces, band) @ np.linalg.pinv(in_band(outlines, band))


def _robust_patterns(data: np.ndarray, outlines: np.ndarray) -> np.ndarray:
    """Regress each channel on the outlines, unmoved by a pop that meets a blink."""
    patterns = data @ np.linalg.pinv(outlines)
    background = waveforms.spread_of(data - patterns @ outlines)[:, None] + 1e-100
    sizes = np.abs(outlines).max(axis=0)
    data, outlines = (x[:, sizes >= 0.05 * sizes.max()] for x in (data, outlines))
    for _ in range(3):
        predicted = patterns @ outlines
        usual = _OUTLIER[0] * background + _OUTLIER[1] * np.abs(predicted)
        weights = 1 / (1 + ((data - predicted) / usual) ** 2)
        grams = np.einsum("ct,it,jt->cij", weights, outlines, outlines)
        patterns = np.einsum(
            "cij,cj->ci", np.linalg.pinv(grams), weights * data @ outlines.T
        )
    return patterns


def with_gaze(
    sources: EyeSources | None, pieces: Sequence[Cosines], scalp: Scalp
) -> EyeSources | None:
    """Add the smooth movement that EOG channels show beyond the sources so far."""
    data = in_band(pieces, _GAZE_BAND)
    n_eeg = len(scalp.is_placed)
    kinds, patterns = [], np.empty((len(data), 0))
    if sources:
        kinds, patterns = sources.kinds, sources.patterns
    quiet = (
        sources.quiet
        if sources
        else _covariance(in_band(pieces), np.ones(data.shape[1]))
    )
    for _ in range(min(scalp.n_eog, 2) - len(kinds)):  # the eyes turn about two axes
        # The mixture of EOG channels that the sources so far leave most of.
        blind = linalg.null_space(patterns[n_eeg:].T) if kinds else np.eye(scalp.n_eog)
        others = blind.T @ data[n_eeg:]
        mixture = blind @ np.linalg.eigh(others @ others.T)[1][:, -1]
        wave = mixture @ data[n_eeg:]
        unfiltered = [waves_of(np.pad(mixture, (n_eeg, 0)), p) for p in pieces]
        pattern = data @ wave / (wave @ wave)
        explained = np.abs(pattern[:n_eeg]) * wave.std() / data[:n_eeg].std(axis=1)
        # Its sign tells nothing, so both must pass.
        fields = np.c_[pattern, -pattern]
        steepness = [scalp.steepness(k, fields).min() for k in ("blink", "saccade")]
        if not (
            wave.std() > _GAZE_EXCESS * np.median(waveforms.spread_of(data[:n_eeg]))
            and explained.max() > _LEAST_CORRELATION
            and max(steepness) > STEEP
            and scalp.confirms(pattern)
            # Gaze goes both ways. Pulses that have failed as blinks may be sharp waves.
            and not waveforms.is_one_sided(unfiltered)
        ):
            break
        kinds, patterns = [*kinds, "gaze"], np.c_[patterns, pattern]
        sources = _described(kinds, patterns, quiet, pieces, scalp)
    return sources


def _described(
    kinds: list[str],
    patterns: np.ndarray,
    quiet: np.ndarray,
    pieces: Sequence[Cosines],
    scalp: Scalp,
    awake: np.ndarray | slice = np.s_[:],
) -> EyeSources:
    """Complete the sources that have these patterns."""
    patterns = patterns / np.abs(patterns[: len(scalp.is_placed)]).max(axis=0)
    detectors = unit_gain_filters(patterns, quiet)
    spreads, heights = np.empty((2, len(kinds)))
    for index, kind in enumerate(kinds):
        waves = [waves_of(detectors[index], piece) for piece in pieces]
        pooled = np.hstack([waveforms.contrast(kind, wave) for wave in waves])
        spreads[index] = waveforms.background(kind, waves, pooled)
        sizes = pooled if kind == "blink" else np.abs(pooled)
        least = max(_LEAST_BLINK * spreads[index], 0.3 * np.quantile(sizes, 0.998))
        at = waveforms.peaks_over(sizes, least)
        heights[index] = np.median(sizes[at]) if at.size else least
    controls = controls_for(scalp, kinds, patterns, detectors)
    filters = np.vstack([detectors, controls])
    sds = _resting_sds(
        in_band([piece.mixed(filters) for piece in pieces], WIDE_BAND), awake
    )
    is_confirmed = all(scalp.confirms(pattern) for pattern in patterns.T)
    return EyeSources(
        kinds,
        patterns,
        detectors,
        spreads,
        heights,
        controls,
        sds,
        quiet,
        is_confirmed,
        scalp.n_eog,
    )


def _resting_sds(waves: np.ndarray, counted: np.ndarray | slice) -> np.ndarray:
    """Return each wave's SD where it is calm, even if that is the lesser part."""
    powers = ndimage.uniform_filter1d(waves**2, round(RATE / 2))[:, counted][_THINNED]
    variances = waveforms.quantile(powers, 0.25)
    for _ in range(3):
        is_calm = powers <= _CALM * variances[:, None]
        variances = np.sum(powers * is_calm, axis=1) / is_calm.sum(axis=1)
    return np.sqrt(np.maximum(variances, 1e-12 * powers.mean()))


def _covariance(data: np.ndarray, weights: np.ndarray) -> np.ndarray:
    data, weights = data[_THINNED], weights[_THINNED]
    cov = (data * weights) @ data.T / weights.sum()
    return regularised(cov, 1e-4 + 0.1 * len(data) / data.shape[1])


def _fields(data: np.ndarray, wave: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Regress the channels on a wave around some samples, (n_channels, n_samples)."""
    parts = waveforms.around(wave, at, _FIELD)
    products = np.einsum("cet,et->ce", waveforms.around(data, at, _FIELD), parts)
    return products / np.sum(parts**2, axis=1)


def _ocular_samples(
    data: np.ndarray, wave: np.ndarray, unfiltered: np.ndarray, scalp: Scalp
) -> list[tuple[str, np.ndarray]]:
    """Return the kinds that a wave may hold, each with the samples that could be it."""
    size = np.sqrt(ndimage.gaussian_filter1d(wave**2, 0.1 * RATE))
    least = min(_JUDGED * waveforms.spread_of(wave) / np.sqrt(2), size.max() / 3)
    if not (at := waveforms.peaks_over(size, least)).size:
        return []
    fields = _fields(data, wave, at)
    in_rhythm = waveforms.in_rhythm(unfiltered, at)
    result = []
    for kind in "blink", "saccade":
        # Both signs count, or one lobe of a K-complex would look like a lone pulse.
        steepness = np.maximum(*(scalp.steepness(kind, f) for f in (fields, -fields)))
        if kind == "blink" and scalp.shows_fall:
            # A small steep part can be picked out of any large wave; judge the whole.
            whole = _fields(data, scalp.regions.front.mean(axis=0) @ data, at)
            steepness = np.minimum(steepness, scalp.steepness(kind, whole))
        passes = (steepness > STEEP) & ~in_rhythm
        is_kept = np.ones(len(wave), bool)
        for (start, stop), ok in zip(
            waveforms.territories(size, at), passes, strict=True
        ):
            is_kept[start:stop] = ok
        if passes.any() and is_kept.sum() > RATE:
            result.append((kind, np.flatnonzero(is_kept)))
    return result


def _score(
    kind: str,
    peaks: Peaks,
    visibility: np.ndarray,
    data: np.ndarray,
    wave: np.ndarray,
    scalp: Scalp,
) -> float:
    """Rate a source; `visibility` is its pattern in SDs of each channel's EEG."""
    sizes, seconds = np.abs(peaks.sizes), len(wave) / RATE
    heights = np.median(sizes) * np.abs(visibility)
    if kind == "blink":
        # Blinks that follow each other closely are their own background.
        shares = (data @ wave) ** 2 / (wave @ wave) / np.einsum("ct,ct->c", data, data)
        is_dense = shares.max() > 0.6 and len(sizes) > _DENSE * seconds
        is_seen = heights.max() > _LEAST_BLINK or is_dense
    else:  # steps are commoner in EEG than pulses, so shape alone needs many
        excess = sizes * np.abs(visibility).max() - _LEAST_STEP
        is_seen = np.clip(excess / 2, 0, 2).sum() > 4 + seconds / 15
        is_seen |= scalp.confirms(visibility) and heights.max() > _LEAST_BLINK
    # Capped, so that a few huge events do not win.
    score = is_seen * len(sizes) * np.sum(np.sort(heights)[-4:].clip(0, 20) ** 2)
    # Where places cannot tell, a popping electrode and a loose reference come last.
    ranked = np.sort(heights) / heights.max()
    if len(ranked) > 2 and (ranked[-2] < _LONE or ranked[0] > _COMMON):
        score *= 1e-3
    return float(score)


def _independent_components(data: np.ndarray) -> np.ndarray:
    """Return the filters of FastICA's largest components, and of PCA's first.

    ICA may split very large blinks into parts that each look like something else.
    """
    total = data @ data.T / data.shape[1]
    powers, axes = np.linalg.eigh(total)
    # More dimensions than the samples support would give spurious spikes.
    n_supported = max(int(np.sqrt(data.shape[1] / 10)), 1)
    n_kept = min(np.sum(powers > 1e-8 * powers[-1]), _MAX_DIMENSIONS, n_supported)
    whitener = (axes[:, ::-1][:, :n_kept] / np.sqrt(powers[::-1][:n_kept])).T
    if n_kept == 1:
        return whitener
    white = whitener @ data
    some = white[:, :: white.shape[1] // 3000 + 1].copy()
    rotation = np.eye(n_kept)
    for _ in range(25):
        squashed = np.tanh(rotation @ some)
        slopes = 1 - np.mean(squashed**2, axis=1, keepdims=True)
        left, _, right = np.linalg.svd(
            squashed @ some.T / some.shape[1] - slopes * rotation
        )
        rotation = left @ right
    sizes = np.abs(total @ (rotation @ whitener).T).max(axis=0)
    peaks = waveforms.quantile(np.abs(rotation @ white), 0.999)
    largest = rotation[np.argsort(-peaks * sizes)[:_MAX_COMPONENTS]]
    return np.vstack([largest @ whitener, whitener[0]])
