"""Regression on the references: static, with lags, sliding, or in a band."""

from __future__ import annotations

from typing import ClassVar

import mne
import numpy as np

from ..core.channels import Picks
from ..core.checks import check_band, check_number
from ..core.messages import Verbose, counted
from ..core.model_checks import Shape
from ..core.recording import Recording
from .base import ReferenceTransformer
from .filtering.estimate import Estimate
from .filtering.fir import Filters
from .filtering.sliding import sliding
from .filtering.tracks import Tracks
from .forward import Band
from .least_squares import regress

_MOST_REGRESSORS = 4096  # their covariance then takes 130 MB, and a minute to solve
_WINDOW_SAMPLES_PER_WEIGHT = 5  # a fit then takes a fifth of the brain's power
_LOWEST_BAND_EDGE = 0.05  # hertz; the filter for it is over a minute long


class ReferenceRegression(ReferenceTransformer):
    """Subtract the least-squares fit of the references from each channel.

    Parameters
    ----------
    lags : float
        Also regress on the references shifted by up to so many seconds either
        way, a sample apart (TSPCA). This follows delays and phase shifts.
    window : float | None
        Refit in a sliding window of so many seconds of the data being cleaned
        (CALM), for noise that changes. These fits see the brain, even if `fit` was
        given an empty room. None keeps the weights of `fit`.
    ref_band : (float | None, float | None) | None
        Filter the references to this band, in hertz, so that their own noise is
        not added outside it.
    picks : str | list | slice | None
        The channels to clean; None is the good MEG channels.
    ref_picks : str | list | slice | None
        The references; None is the good ``ref_meg`` channels.
    info : Info | None
        Describes the data when they are arrays.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    weights_ : ndarray, shape (n_channels, n_refs) or (n_channels, n_refs, n_lags)
        Rows follow ``ch_names_`` and columns ``ref_names_``. With `window`, these
        are the weights over all data of the fit, used where a window is mostly BAD.
    lags_ : ndarray, shape (n_lags,)
        By how many seconds the references are delayed for each weight.

    See Also
    --------
    FDAF : A weight for each frequency, which adds no noise elsewhere.
    mne.preprocessing.EOGRegression : The same as the static form.

    Notes
    -----
    The strongest interference sets the weights, and the references' own noise
    comes along at every other frequency. A fit of p weights to n samples takes
    about p / n of the brain's power, and more of slow rhythms: keep windows long.

    References
    ----------
    Kim, Lee, Kwon, Kim and Kang (2003). Background noise reduction by software
    methods in the 37-channel SQUID magnetometer system. J. Biomed. Eng. Res. 24,
    167-173.

    de Cheveigné and Simon (2007). Denoising based on time-shift PCA. J. Neurosci.
    Methods 165, 297-305.

    Examples
    --------
    >>> import mne_refnoise as rn
    >>> raw = rn.simulation.simulate_room(8, ref_noise=1).raw
    >>> model = rn.ReferenceRegression(lags=0.004, verbose=False).fit(raw)
    >>> model.weights_.shape
    (37, 11, 5)
    """

    _fitted: ClassVar[tuple[str, ...]] = (
        *ReferenceTransformer._fitted,
        "weights_",
        "lags_",
    )

    def __init__(
        self,
        *,
        lags: float = 0.0,
        window: float | None = None,
        ref_band: tuple[float | None, float | None] | None = None,
        picks: Picks = None,
        ref_picks: Picks = None,
        info: mne.Info | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.lags = lags
        self.window = window
        self.ref_band = ref_band
        self.picks = picks
        self.ref_picks = ref_picks
        self.info = info
        self.verbose = verbose

    def _check_params(self, recording: Recording) -> None:
        duration = recording.n_times / recording.sfreq
        unit = "seconds (the recording's length)"
        check_number("lags", self.lags, at_least=0, at_most=duration, unit=unit)
        if self.window is not None:
            check_number("window", self.window, above=0, unit="seconds, or None")
        self._prefilter(recording.sfreq)

    def _prefilter(self, sfreq: float) -> np.ndarray | None:
        if self.ref_band is None:
            return None
        low, high = check_band("ref_band", self.ref_band, sfreq)
        if 0 < low < _LOWEST_BAND_EDGE:
            raise ValueError(
                f"ref_band must start at 0 or at {_LOWEST_BAND_EDGE} Hz or more."
            )
        edges = (low or None, high if high < sfreq / 2 else None)
        return mne.filter.create_filter(None, sfreq, *edges, verbose="error")

    def _learn(self, tracks: Tracks, recording: Recording) -> None:
        max_lag = round(self.lags * tracks.sfreq)
        size = tracks.n_refs * (2 * max_lag + 1)
        if size > _MOST_REGRESSORS:
            raise ValueError(
                f"lags={self.lags:g} s makes {size} weights per channel; the limit is "
                f"{_MOST_REGRESSORS}. Use shorter lags (they are in seconds), or FDAF."
            )
        shortest = _WINDOW_SAMPLES_PER_WEIGHT * size / tracks.sfreq
        if self.window is not None and self.window < shortest:
            raise ValueError(
                f"window={self.window:g} s is too short for {counted(size, 'weight')}: "
                f"they would fit the brain too. Use at least {shortest:g} s."
            )
        filters = regress(tracks.filtered(self._prefilter(tracks.sfreq)), max_lag)
        if filters is None:
            raise ValueError(
                f"The recording is too short to fit {counted(size, 'weight')} per "
                "channel. Use fewer lags or references, or fit on a longer recording."
            )
        self.weights_ = filters.weights if max_lag else filters.weights[..., 0]
        self.lags_ = np.arange(-max_lag, max_lag + 1) / tracks.sfreq

    def _is_static(self) -> bool:
        return len(self.lags_) == 1 and self.window is None and self.ref_band is None

    def _depends_on_rate(self) -> bool:
        return not self._is_static()

    def _looks_around(self) -> bool:
        return self.lags > 0 or self.ref_band is not None

    def _refits(self) -> bool:
        return self.window is not None

    def _filters(self) -> Filters:
        return Filters(np.atleast_3d(self.weights_), self._prefilter(self.sfreq_))

    def _estimate(self, tracks: Tracks, recording: Recording) -> Estimate:
        overall = self._filters()
        if self.window is None:
            return overall.estimate(tracks)
        tracks = tracks.filtered(overall.prefilter)
        length = self.window * tracks.sfreq
        max_lag = len(self.lags_) // 2
        return sliding(tracks, length, lambda part: regress(part, max_lag), overall)

    def _shapes(self) -> dict[str, Shape]:
        size = len(self.ch_names_), len(self.ref_names_)
        lags = (len(self.lags_),) if len(self.lags_) > 1 else ()
        return super()._shapes() | {"weights_": size + lags, "lags_": (None,)}

    def correct_forward(
        self,
        forward: mne.Forward,
        info: mne.Info | None = None,
        bem: object = None,
        band: Band = None,
    ) -> mne.Forward:
        """Return the forward model of the cleaned data.

        As :meth:`FDAF.correct_forward`. Only static regression needs no `band`.
        """
        self._check_fitted()
        if band is None and not self._is_static():
            raise ValueError(
                "With lags, a window or ref_band, no one forward model holds at all "
                "frequencies. Name a band, or use static regression."
            )
        return super().correct_forward(forward, info, bem, band)

    def _summary(self) -> str:
        lags = f", {len(self.lags_)} lags" if len(self.lags_) > 1 else ""
        return self._channels() + lags
