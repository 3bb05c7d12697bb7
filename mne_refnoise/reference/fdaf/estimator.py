"""The frequency-domain adaptive filter."""

from __future__ import annotations

from functools import partial
from typing import ClassVar

import mne
import numpy as np

from ...core import spans
from ...core.channels import Picks
from ...core.checks import check_memory, check_number, check_option
from ...core.messages import Verbose, warn
from ...core.model_checks import Shape
from ...core.recording import Recording
from ..base import ReferenceTransformer
from ..filtering.estimate import Estimate
from ..filtering.sliding import sliding
from ..filtering.tracks import Tracks
from .cross_spectra import SHORTEST_WINDOW, automatic_window, cross_spectra
from .weights import FEWEST_WINDOWS, fit_spectral, spectral_weights

_BYTES_PER_WEIGHT = 80.0  # for each sample of the window: spectra, weights and filters
_WINDOWS_PER_REFERENCE = 4  # with fewer, select="all" takes over a quarter of the brain


class FDAF(ReferenceTransformer):
    """Cancel interference with a complex weight per reference and frequency.

    Parameters
    ----------
    window : float | "auto"
        The Hann window in seconds; its inverse is the resolution. ``"auto"`` is
        0.25 s for 1 s of data, 1 s for 16 s, and at most 2 s.
    select : "significant" | "stationary" | "all"
        What is subtracted. ``"significant"``: at each frequency, the mixtures of
        references that explain the signal beyond chance and do not look like the
        brain. ``"stationary"``: all references, at peaks of steady size.
        ``"all"``: all references everywhere. The last two are Kim et al.'s.
    block : float | None
        Refit on each so many seconds of the data being cleaned, fading from one
        fit to the next. These fits see the brain, even if `fit` was given an empty
        room. None keeps the weights of `fit`.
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
    freqs_ : ndarray, shape (n_freqs,)
        In hertz.
    weights_ : ndarray, shape (n_channels, n_refs, n_freqs)
        Complex, and zero where nothing is subtracted. Rows follow ``ch_names_``
        and columns ``ref_names_``.

    See Also
    --------
    AutoDenoiser : Chooses the window by band, and checks the gain on held-out data.
    ReferenceRegression : One weight for all frequencies.

    Notes
    -----
    With q references and K windows, ``select="all"`` adds about q / (K - q) of
    the noise power to new data, and takes about q / K of the brain's power from
    the data of the fit. It uses at most K / 2 mixtures of the references.

    References
    ----------
    Kim, Lee, Kwon, Kim and Kang (2003). Background noise reduction by software
    methods in the 37-channel SQUID magnetometer system. J. Biomed. Eng. Res. 24,
    167-173.

    Examples
    --------
    >>> import mne_refnoise as rn
    >>> raw = rn.simulation.simulate_room(8, ref_noise=1).raw
    >>> model = rn.FDAF(verbose=False).fit(raw)
    >>> cleaned = model.transform(raw)
    >>> before, after = (r.get_data("mag").std(axis=1) for r in (raw, cleaned))
    >>> bool(after.mean() < before.mean() / 10)
    True
    """

    _fitted: ClassVar[tuple[str, ...]] = (
        *ReferenceTransformer._fitted,
        "freqs_",
        "weights_",
    )

    def __init__(
        self,
        *,
        window: float | str = "auto",
        select: str = "significant",
        block: float | None = None,
        picks: Picks = None,
        ref_picks: Picks = None,
        info: mne.Info | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.window = window
        self.select = select
        self.block = block
        self.picks = picks
        self.ref_picks = ref_picks
        self.info = info
        self.verbose = verbose

    def _check_params(self, recording: Recording) -> None:
        check_option("select", self.select, ("significant", "stationary", "all"))
        window = SHORTEST_WINDOW / recording.sfreq
        if self.window != "auto":
            window = check_number(
                "window", self.window, at_least=window, unit='seconds, or "auto"'
            )
        if self.block is not None:
            unit = "seconds (four windows), or None"
            check_number("block", self.block, at_least=4 * window, unit=unit)

    def _window_length(self, tracks: Tracks) -> int:
        if self.window != "auto":
            return 2 * round(float(self.window) * tracks.sfreq / 2)
        n_samples = spans.total(tracks.spans)
        if self.block is not None:
            n_samples = round(min(n_samples, self.block * tracks.sfreq))
        return automatic_window(tracks, n_samples)

    def _learn(self, tracks: Tracks, recording: Recording) -> None:
        length = self._window_length(tracks)
        longest, spectra = spans.longest(tracks.spans), None
        if length < longest:
            n_weights = length * tracks.n_refs * (tracks.n_signal + tracks.n_refs)
            size = _BYTES_PER_WEIGHT * n_weights
            check_memory(size, "This window", "Choose a shorter one.")
            spectra = cross_spectra(tracks, length)
        if spectra is None or spectra.n_windows < FEWEST_WINDOWS:
            raise ValueError(
                f"The recording is too short for a window of {length / tracks.sfreq:g} "
                f"s: FDAF needs three, and the longest good stretch lasts "
                f"{longest / tracks.sfreq:g} s. Choose a shorter window, fit on a "
                "longer recording, or use ReferenceRegression."
            )
        are_few = spectra.n_windows < _WINDOWS_PER_REFERENCE * tracks.n_refs
        if are_few and self.select == "all":
            warn(
                f"With {tracks.n_refs} references and only {spectra.n_windows:.0f} "
                'windows, select="all" removes brain signal by chance. Use the '
                "default, or a longer recording."
            )
        fit = spectral_weights(
            spectra, self.select, tracks.sfreq, self._head(recording)
        )
        self.freqs_ = np.fft.rfftfreq(length, 1 / tracks.sfreq)
        self.weights_ = fit.filters.weights
        if not self.weights_.any() and self.block is None:
            warn("The references explain nothing, so FDAF leaves the data as they are.")

    def _shapes(self) -> dict[str, Shape]:
        size = len(self.ch_names_), len(self.ref_names_)
        return super()._shapes() | {"weights_": (*size, len(self.freqs_))}

    def _refits(self) -> bool:
        return self.block is not None

    def _estimate(self, tracks: Tracks, recording: Recording) -> Estimate:
        overall = self._filters()
        if self.block is None:
            return overall.estimate(tracks)
        length, head = 2 * (len(self.freqs_) - 1), self._head(recording)
        refit = partial(fit_spectral, length=length, select=self.select, head=head)
        return sliding(tracks, self.block * tracks.sfreq, refit, overall)

    def _summary(self) -> str:
        active = np.count_nonzero(self.weights_.any(axis=(0, 1)))
        return (
            f"{self._channels()}, subtracting at {active} of {len(self.freqs_)} "
            f"frequencies, {self.freqs_[1]:.3g} Hz apart"
        )
