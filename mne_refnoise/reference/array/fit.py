"""Fitting an array stage to a recording."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ...core import spans
from ...core.channels import picked_names
from ...core.mains import Mains
from ...core.messages import listed, warn
from ...core.recording import Recording
from ...core.spans import Span
from ...core.spectra import decibels
from ...sensors.coils import GeometryError, placed_names
from ..filtering.padding import fit_predictor
from ..mains.fit import fit_mains
from ..mains.stage import MainsFit, Supply
from .covariances import (
    BURST,
    SHORTEST_WINDOW,
    Band,
    Reader,
    band_covariances,
    window_length,
)
from .priors import Priors
from .separation import Separator
from .sources import FEWEST_SENSORS, head_centre, source_fields
from .stage import ArrayFit
from .wiener import BandModel

STAGE_RECORDS = (ArrayFit, BandModel, MainsFit, Supply, Mains)
NEEDS = (
    f"to tell other interference from the brain, at least {FEWEST_SENSORS} MEG sensors "
    "must have known positions and coils, around a head."
)

_PREDICTOR_MEMORY = 0.2  # seconds: ten periods of the mains
_MOST_PREDICTOR_TAPS = 256
_PREDICTOR_CHANNELS, _PREDICTOR_PIECES, _SAMPLES_PER_TAP = 8, 3, 6
_PROJECTED, _ROUNDING = 1e-5, 1e-14  # of the median and of the largest eigenvalue
_STOP_BAND = 1e-4  # of the noise power elsewhere: the band has been filtered out


def fit_array_or_mains(
    recording: Recording,
    signal: list[str],
    references: list[str],
    usable: list[Span],
    origin: np.ndarray | None = None,
) -> ArrayFit | MainsFit:
    """Learn the interference, or the mains alone where there is no geometry."""
    meg = picked_names(recording.info, "meg")
    if 0 < len(others := [name for name in signal if name not in meg]) < len(signal):
        raise ValueError(
            f"picks mixes MEG with other channels ({listed(others, 3)}), which are "
            'treated differently. Clean them in turn: picks="meg", then "eeg".'
        )
    if not others:
        if window_length(usable, recording.sfreq) < SHORTEST_WINDOW:
            raise ValueError(
                "The data are too short to learn from: that takes "
                f"{3 * SHORTEST_WINDOW} good samples, in stretches of over "
                f"{SHORTEST_WINDOW}. Fit on a longer recording."
            )
        if fit := fit_array(recording, signal, references, usable, origin):
            return fit
        warn(f"Only the mains is removed: {NEEDS}")
    return fit_mains(recording, signal, usable)


def fit_array(
    recording: Recording,
    signal: list[str],
    references: list[str],
    usable: list[Span],
    origin: np.ndarray | None = None,
    read: Reader | None = None,
) -> ArrayFit | None:
    """Learn the interference; None without geometry, or with too few samples.

    `read` gives the samples, where they are not those of the recording.
    """
    info, sfreq, names = recording.info, recording.sfreq, signal + references
    placed = set(placed_names(info))
    around_head = [name for name in signal if name in placed]
    located = [name for name in names if name in placed]
    if (length := window_length(usable, sfreq)) < SHORTEST_WINDOW:
        return None
    try:
        if (centre := head_centre(info, around_head, origin)) is None:
            return None
        fields = source_fields(info, located, len(around_head), centre)
    except GeometryError:
        return None

    read = read or partial(recording.read, recording.rows(names))
    bands = band_covariances(recording, read, len(names), usable, length)
    inputs = np.flatnonzero(np.isin(names, around_head + references))
    sss = (step["max_info"].get("sss_info", {}) for step in info["proc_history"])
    rank = min([len(inputs), *(int(s["nfree"]) for s in sss if s.get("nfree"))])
    scales = channel_noise(*_pooled(bands, length), rank)
    scaling = np.outer(scales, scales)
    bands = [band._replace(covariance=band.covariance / scaling) for band in bands]

    to_inputs = (np.array(names)[:, np.newaxis] == located) / scales[:, np.newaxis]
    brain, room = (to_inputs[inputs] @ field for field in fields)
    priors = Priors(brain, room, len(around_head))
    is_average = recording.kind == "Evoked"
    models = Separator(priors, inputs, rank, sfreq / length, is_average).models(bands)
    order = int(min(_PREDICTOR_MEMORY * sfreq, _MOST_PREDICTOR_TAPS, length / 2))
    fit = ArrayFit(
        names,
        len(signal),
        inputs,
        scales,
        priors.brain,
        models,
        np.zeros(len(bands)),
        np.fft.rfftfreq(length, 1 / sfreq),
        _predictor(read, usable, scales[: len(signal)], order),
    )
    change = np.array(list(map(partial(_change, fit), models, bands)))
    is_passed = np.array([model.noise > _STOP_BAND for model in models])
    return replace(fit, change=change).only(is_passed)


def _pooled(bands: list[Band], length: int) -> tuple[np.ndarray, float]:
    """Average the broad bands, favouring the high ones, where sensor noise rules."""
    broad = [band for band in bands if band.kind == "broad"]
    shares = np.array([np.sum(np.sin(np.pi * b.bins / length) ** 2) for b in broad])
    powers = shares * [np.median(np.diag(band.covariance)) for band in broad]
    n_samples = powers.sum() ** 2 / np.sum(powers**2 / [b.n_samples for b in broad])
    total = sum(s * band.covariance for s, band in zip(shares, broad, strict=True))
    return total / shares.sum(), n_samples


def channel_noise(covariance: np.ndarray, n_samples: float, rank: int) -> np.ndarray:
    """Return the size of each channel's own noise: what the others cannot predict."""
    noise = np.diag(covariance).copy()
    for _ in range(3):
        values, vectors = np.linalg.eigh(covariance / np.sqrt(np.outer(noise, noise)))
        # Projectors and a lack of samples leave directions that predict too well.
        kept = values[-max(int(min(rank, n_samples)), 1) :]
        kept = kept[kept > max(_PROJECTED * np.median(kept), _ROUNDING * values[-1])]
        least = kept[int(len(kept) * min(rank / n_samples, 1) / 4)]
        filled = np.where(values < kept[0], np.median(kept), values.clip(least))
        noise /= vectors**2 @ (1 / filled)
    return np.sqrt(noise)


def _change(fit: ArrayFit, model: BandModel, band: Band) -> float:
    """Return what a band's filter does to the power at the signal channels, in dB."""
    signal = slice(fit.n_signal)
    patterns, weights = model.interference[signal], fit.weights(model) * fit.scales
    cross = weights @ band.covariance
    before = np.trace(band.covariance[signal, signal])
    after = before - 2 * np.vdot(patterns.T, cross[:, signal])
    after += np.vdot(patterns.T @ patterns, cross @ weights.T)
    return float(decibels(max(after, 0), before))


def _predictor(
    read: Reader, usable: list[Span], scales: np.ndarray, order: int
) -> np.ndarray:
    """Fit one predictor for all channels, so that continued fields keep their shape."""
    rows = slice(0, len(scales), -(-len(scales) // _PREDICTOR_CHANNELS))
    places = spans.spread(usable, _SAMPLES_PER_TAP * order, _PREDICTOR_PIECES)
    pieces = np.array([read(*at)[rows] for at in places]) / scales[rows, np.newaxis]
    powers = np.diff(pieces).var(axis=(1, 2))
    calm = pieces[powers <= BURST * np.median(powers)]
    return fit_predictor(calm.reshape(1, -1, calm.shape[2]), order)
