"""What the transformers that subtract references have in common."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..core import spans
from ..core.channels import Picks, without_flat
from ..core.cleaned_output import CleanedOutput
from ..core.messages import counted, listed, warn
from ..core.model_checks import Shape
from ..core.projection import Projection
from ..core.recording import Recording
from ..core.spans import Span
from ..core.streaming import Blocks
from ..core.threads import single_threaded_blas
from . import plots
from .brain import Head, brain_sentence, geometry_of
from .filtering import screening
from .filtering.estimate import Estimate, spliced
from .filtering.fir import Filters
from .filtering.picking import choose_channels
from .filtering.references import References, learn_predictor
from .filtering.tracks import GapInSignal, Tracks
from .forward import Band, SpatialTransformer, checked_band
from .harm import HarmCheck

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_SAMPLES = 4
_MOSTLY_FLAT = 0.5  # of the channels: a computed field, not a few dead sensors
_CHOPPED_SECONDS, _CHOPPED_COUNT = 0.5, 10  # under this, FDAF resolves 4 Hz at best


class ReferenceTransformer(SpatialTransformer):
    """Base of the methods that estimate interference from reference channels.

    Attributes
    ----------
    ref_names_ : list of str
        The references in use.
    predictor_ : ndarray
        Continues the references past the ends of a segment.
    projectors_ : list of str
        The SSP projectors that had been applied to the data of the fit.
    geometry_ : ndarray, shape (n_channels + n_refs, 13)
        Each sensor's ``loc`` and coil type; zeros where they are not known.
    """

    _fitted: ClassVar[tuple[str, ...]] = (
        *SpatialTransformer._fitted,
        "ref_names_",
        "predictor_",
        "projectors_",
        "geometry_",
    )
    _follows_projectors = True
    # If not, the weights hold for flat channels and for the references' offsets too.
    _learns_from_data: ClassVar[bool] = True

    picks: Picks
    ref_picks: Picks
    weights_: np.ndarray

    @classmethod
    def _from_format_1(cls, params: dict[str, Any], fitted: dict[str, Any]) -> None:
        super()._from_format_1(params, fitted)
        fitted["geometry_"] = geometry_of(
            None, fitted["ch_names_"] + fitted["ref_names_"]
        )

    def _check_params(self, recording: Recording) -> None:
        """Refuse bad parameters, before any data are read."""

    def _learn(self, tracks: Tracks, recording: Recording) -> None:
        """Set the method's own fitted attributes."""
        raise NotImplementedError

    def _estimate(self, tracks: Tracks, recording: Recording) -> Estimate:
        """Return the interference in the signal channels."""
        return self._filters().estimate(tracks)

    def _filters(self) -> Filters:
        """Return the fitted weights."""
        return Filters(np.atleast_3d(self.weights_))

    def _refits(self) -> bool:
        """Tell whether the weights follow the data that are being cleaned."""
        return False

    def _needs_screening(self, recording: Recording, usable: list[Span]) -> bool:
        """Tell whether flat or duplicated references must be faulty ones."""
        return True

    def _looks_around(self) -> bool:
        """Tell whether a sample's estimate draws on the references beside it."""
        return True

    def _needs_references(self) -> bool:
        """Tell whether a recording without reference channels is refused."""
        return True

    @single_threaded_blas()
    def _fit(self, recording: Recording) -> None:
        self._check_params(recording)
        if recording.n_times < _FEWEST_SAMPLES:
            raise ValueError("The recording is too short to fit. Give a longer one.")
        names, refs = choose_channels(
            recording.info, self.picks, self.ref_picks, self._needs_references()
        )
        if refs and recording.live(names).all():
            # Gaps in the signal are rare, and looking for them first costs a pass.
            with suppress(GapInSignal), np.errstate(invalid="ignore"):
                return self._fit_on(recording, names, *recording.usable(refs))
        finite, usable = recording.usable(names + refs)
        kept, kept_refs = ([n for n in group if n in finite] for group in (names, refs))
        if not kept or (refs and not kept_refs):
            raise ValueError(
                f"All {'references' if kept else 'signal channels'} are mostly NaN or "
                "infinite. Choose other channels, or crop the recording."
            )
        if self._learns_from_data:
            kept = without_flat(kept, recording.live(kept))
        self._fit_on(recording, kept, kept_refs, usable)

    def _fit_on(
        self,
        recording: Recording,
        names: list[str],
        refs: list[str],
        usable: list[Span],
    ) -> None:
        self.ch_names_, self.ref_names_ = names, refs
        if refs and self._needs_screening(recording, usable):
            self.ref_names_ = screening.live_references(recording, refs, usable)
        self.predictor_ = np.zeros((len(self.ref_names_), 0))
        if refs and self._looks_around():
            self.predictor_ = learn_predictor(recording, self.ref_names_, usable)
        self.projectors_ = [p["desc"] for p in recording.info["projs"] if p["active"]]
        self.geometry_ = geometry_of(recording.info, names + self.ref_names_)
        tracks = self._tracks(recording, usable, fitting=True)
        if refs and self._learns_from_data:
            screening.warn_if_derived(tracks, self.ref_names_)
        longest = spans.longest(tracks.spans) / tracks.sfreq
        is_chopped = longest < _CHOPPED_SECONDS and len(tracks.spans) > _CHOPPED_COUNT
        if is_chopped and self._looks_around() and recording.kind == "Raw":
            warn(
                f"BAD spans or gaps leave no stretch longer than {longest:.2g} s, so "
                "the fit is coarse. Fit on a recording with fewer of them."
            )
        self._learn(tracks, recording)

    def _tracks(
        self, recording: Recording, usable: list[Span], fitting: bool
    ) -> Tracks:
        """Open the channels, with the references' faults mended or left out."""
        names, refs = self.ch_names_, self.ref_names_
        trusted = usable if fitting else recording.good
        jumps, saturated = screening.find_faults(recording, names, refs, trusted)
        usable = spans.without(usable, saturated) or usable
        if fitting:
            trusted = usable
        elif not self._looks_around():
            trusted = recording.segments
        centred_on = usable if self._learns_from_data else None
        reader = References(
            recording, refs, self.predictor_, trusted, centred_on, jumps
        )
        return Tracks(recording, recording.rows(names), reader, usable)

    def _shapes(self) -> dict[str, Shape]:
        return {
            "predictor_": (len(self.ref_names_), None),
            "geometry_": (len(self.ch_names_ + self.ref_names_), None),
        }

    def _check_compatible(self, recording: Recording) -> None:
        super()._check_compatible(recording)
        if bad := [name for name in self.ref_names_ if name in recording.info["bads"]]:
            raise ValueError(
                f"The model uses the references {listed(bad)}, which are marked as bad "
                "here. Mark them as bad in the data of the fit too, and fit again."
            )

    def _input_names(self) -> list[str]:
        return self.ch_names_ + self.ref_names_

    def _mark(self) -> str | None:
        return type(self).__name__ if self._refits() or self.weights_.any() else None

    def _interference(self, tracks: Tracks, recording: Recording) -> Estimate:
        """Return what is subtracted, allowing for BAD spans and for projectors."""
        estimate = self._estimate(tracks, recording)
        if self._looks_around() and recording.good != recording.segments:
            estimate = spliced(estimate, recording)
        # What has been projected out of the data since the fit must not come back.
        projection = Projection.of(recording.info, self.ch_names_)
        if projection.ch_names and set(projection.ch_names) <= set(self.ch_names_):
            estimate = estimate.projected(projection.matrix(self.ch_names_))
        return estimate

    def _clean_into(self, recording: Recording, output: CleanedOutput) -> None:
        output.fill(self._clean(recording, output))

    def _clean(
        self, recording: Recording, output: CleanedOutput | None = None
    ) -> Blocks:
        usable = recording.good
        if self._refits() and usable:
            usable = recording.finite(self.ch_names_ + self.ref_names_)
        if self._learns_from_data:
            screening.warn_if_flat(recording, self.ref_names_)
        with single_threaded_blas():
            tracks = self._tracks(recording, usable, fitting=False)
            estimate = self._interference(tracks, recording)
        is_flat = _flat_channels(recording, self.ch_names_)
        harm = HarmCheck(tracks.sfreq, tracks.n_signal, tracks.spans)
        size = estimate.chunk_size
        if output and estimate.patterns is not None:
            # Only the time courses take memory, if the signal is read without a copy.
            size *= tracks.chunks_at_once(estimate.patterns.shape[1])
        for start, stop in spans.chunked(recording.segments, size):
            signal = tracks.signal(start, stop)
            cleaned = output.room_for(start, stop) if output else np.empty(signal.shape)
            with single_threaded_blas():
                estimate.subtract(start, signal, cleaned)
            cleaned[is_flat] = signal[is_flat]
            harm.add(start, signal, cleaned)
            yield start, cleaned
        with single_threaded_blas():
            harm.warn(type(self).__name__, recording.info)

    def spatial_filter(self, band: Band = None) -> tuple[np.ndarray, list[str]]:
        """Return what the cleaning does to a field pattern, such as a lead field.

        Parameters
        ----------
        band : (float | None, float | None) | None
            In hertz; None is 1 to 45 Hz. Weights that depend on frequency are
            averaged over it, and only their part that is in phase counts.

        Returns
        -------
        matrix : ndarray, shape (n_channels, n_channels + n_refs)
            Takes a field at the inputs to the cleaned field at ``ch_names_``.
        input_names : list of str
            ``ch_names_`` and then ``ref_names_``.
        """
        self._check_fitted()
        low, high = np.divide(checked_band(band, self.sfreq_), self.sfreq_)
        weights = self._filters().in_band(low, high)
        if self._refits():
            warn(
                f"The weights of this {type(self).__name__} follow the data. Lead "
                "fields are corrected with those of the whole fit, so only roughly."
            )
        return np.hstack([np.eye(len(weights)), -weights]), self._input_names()

    def plot(self, *, show: bool = True) -> Figure:
        """Plot the weights: against frequency if they depend on it, else by channel.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : Figure
        """
        self._check_fitted()
        if self.weights_.ndim == 2:
            names = self.ch_names_, self.ref_names_
            return plots.static_weights(self.weights_, *names, show)
        return plots.spectral_weights(*self._response(), self.ref_names_, show)

    def _response(self) -> tuple[np.ndarray, np.ndarray]:
        """Return frequencies, FDAF's own or 1 Hz apart at most, and the weights."""
        filters = self._filters()
        length = 2 * (filters.weights.shape[2] - 1)
        if not np.iscomplexobj(filters.weights):
            length = 2 * max(round(self.sfreq_ / 2), length, 1)
        return np.fft.rfftfreq(length, 1 / self.sfreq_), filters.on_bins(length)

    def _head(self, recording: Recording) -> Head:
        return Head(recording.info, self.ch_names_, self.ref_names_)

    def _brain_effect(self) -> str:
        (freqs, response), (low, high) = (
            self._response(),
            checked_band(None, self.sfreq_),
        )
        response = response[..., (freqs >= low) & (freqs <= high)]
        head = Head.of_geometry(self.geometry_, self.ch_names_, self.ref_names_)
        lost = head.subtracted(response) if response.any() else np.zeros(1)
        return brain_sentence(None if lost is None else lost.mean(), self._refits())

    def _channels(self) -> str:
        return (
            f"{counted(len(self.ch_names_), 'channel')}, "
            f"{counted(len(self.ref_names_), 'reference')}"
        )


def _flat_channels(recording: Recording, names: list[str]) -> np.ndarray:
    """Tell which channels are dead, with a warning: cleaning would fill them."""
    is_flat = ~recording.live(names)
    if is_flat.mean() >= _MOSTLY_FLAT:
        return np.zeros_like(is_flat)
    if is_flat.any():
        warn(f"Leaving {listed(np.array(names)[is_flat])} unchanged: flat.")
    return is_flat
