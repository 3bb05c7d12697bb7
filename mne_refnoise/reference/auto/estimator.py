"""Choosing the cleaning band by band, on data that the fit did not see."""

from __future__ import annotations

import re
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar

import mne
import numpy as np

from ...core import spans
from ...core.channels import Picks, picked_names
from ...core.checks import check_option
from ...core.cleaned_output import CleanedOutput
from ...core.messages import Verbose, counted, warn
from ...core.model_checks import Shape
from ...core.recording import Recording
from ...core.spectra import BRAIN_BAND, band_name, standard_bands
from ...core.streaming import Blocks
from ...core.tables import as_text
from .. import plots
from ..array.cleaning import clean_stage
from ..array.fit import NEEDS, STAGE_RECORDS, fit_array, fit_array_or_mains
from ..array.stage import ArrayFit
from ..base import ReferenceTransformer
from ..brain import brain_sentence
from ..filtering.estimate import Estimate, summed
from ..filtering.fir import Filters, taps_of_bins
from ..filtering.sliding import sliding
from ..filtering.tracks import Tracks, require_finite
from ..forward import Band, checked_band
from ..mains.stage import MainsFit
from .candidates import FDAF, NOTHING, Candidate
from .selection import MOST_BRAIN_LOSS, Selection, band_indices, select

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ENOUGH_SECONDS = 4.0  # in fewer, unrelated slow waves often look alike
# Beside references, the array must gain so many dB, and more for the share of the
# brain's field that it alters: for half of that, three quarters of the power must go.
_LEAST_GAIN, _GAIN_PER_ALTERATION = 1.0, 10.0
_WORTH_NAMING = 0.01  # of the brain's field, in the band that loses most


class AutoDenoiser(ReferenceTransformer):
    """Clean with the references, if there are any, and then with the array itself.

    The reference methods are tried on held-out data, and the best is used in each
    band. The candidates are doing nothing, FDAF, FDAF with a long window (on long
    recordings), static regression (on short ones), and sliding FDAF (in a room that
    changes). What is left goes through the filters of `ArrayDenoiser`.

    Parameters
    ----------
    array : bool | "auto"
        Whether to use the array as its own reference. ``"auto"`` does so without
        references, and beside them in the bands where it gains clearly more than it
        costs. True does so wherever it finds interference, and False never.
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
    steps_ : list of dict
        For each method in use, its ``"method"`` and its ``"bands"`` in hertz.
        The last may be ``"array"``, or ``"mains"`` without geometry. Empty if
        nothing was gained.
    array_stage_ : ArrayFit | MainsFit | None
        What follows the references, as in `ArrayDenoiser`.
    scores_ : dict of ndarray, shape (n_bands,)
        For each candidate, the change on held-out data, in dB averaged over channels.
    bands_ : list of (float, float)
        The bands of `scores_`.
    choices_ : list of str
        The reference method of each band.
    change_ : float
        The median channel's held-out change of power with these choices, in dB.
    held_out_ : float
        The seconds of data that were scored.
    brain_pickup_ : float | None
        The brain's field at the references over that at the signal sensors, for
        the median dipole; None without geometry.
    brain_change_ : ndarray, shape (n_bands,) | None
        The part of a dipole's field that is altered in each band, by both stages.
    freqs_, weights_ : ndarray
        All chosen reference methods as one filter, laid out as in `FDAF`. For a sliding
        method, these are its weights over the whole fit.
    sliding_weights_ : dict of ndarray
        Those weights for each sliding method, at its own resolution.
    sliding_blocks_ : dict of int
        The number of samples on which each is refitted.

    See Also
    --------
    ArrayDenoiser : The array stage alone.
    FDAF : The usual choice, with its settings in your hands.
    ReferenceRegression : Static, lagged and sliding regression.

    References
    ----------
    Kim et al. (2003). Background noise reduction by software methods in the
    37-channel SQUID magnetometer system. It advises a choice for each experiment.

    Examples
    --------
    >>> import mne_refnoise as rn
    >>> raw = rn.simulation.simulate_room(20, interference=["mains"]).raw
    >>> model = rn.AutoDenoiser(verbose=False).fit(raw)
    >>> [step["method"] for step in model.steps_]
    ['FDAF']
    >>> cleaned = model.transform(raw)
    """

    _fitted: ClassVar[tuple[str, ...]] = (
        *ReferenceTransformer._fitted,
        *("steps_", "scores_", "bands_", "choices_", "change_", "held_out_"),
        *("brain_pickup_", "brain_change_", "freqs_", "weights_"),
        *("sliding_weights_", "sliding_blocks_", "array_stage_"),
    )
    _records = (*ReferenceTransformer._records, *STAGE_RECORDS)
    array_stage_: ArrayFit | MainsFit | None
    brain_change_: np.ndarray | None
    # Release 0.1 could subtract a constant from each of a Raw's joined segments.
    levels_segments_ = False

    def __init__(
        self,
        *,
        array: bool | str = "auto",
        picks: Picks = None,
        ref_picks: Picks = None,
        info: mne.Info | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.array = array
        self.picks = picks
        self.ref_picks = ref_picks
        self.info = info
        self.verbose = verbose

    @classmethod
    def _from_format_1(cls, params: dict[str, Any], fitted: dict[str, Any]) -> None:
        super()._from_format_1(params, fitted)
        params["array"], fitted["array_stage_"] = False, None
        if fitted.pop("levels_segments_"):
            warn(
                "This model also levelled the joined segments of a Raw. That is no "
                "longer done, so each segment keeps its mean."
            )
        fitted["sliding_blocks_"] = {
            name: round(int(re.findall(r"\d+", name)[0]) * fitted["sfreq_"])
            for name in fitted["sliding_weights_"]
        }

    def _shapes(self) -> dict[str, Shape]:
        size = len(self.ch_names_), len(self.ref_names_), len(self.freqs_)
        by_band = ["choices_"] + ["brain_change_"] * (self.brain_change_ is not None)
        shapes: dict[str, Shape] = dict.fromkeys(by_band, (len(self.bands_),))
        if isinstance(stage := self.array_stage_, ArrayFit):
            shapes["ch_names_"] = (stage.n_signal,)
        return super()._shapes() | shapes | {"weights_": size}

    def _check_params(self, recording: Recording) -> None:
        check_option("array", self.array, ("auto", True, False))

    def _needs_references(self) -> bool:
        return not self.array

    def _fit_on(
        self,
        recording: Recording,
        names: list[str],
        refs: list[str],
        usable: list[spans.Span],
    ) -> None:
        may_do_without = self.array and self.ref_picks is None
        if may_do_without and refs and not recording.live(refs).any():
            warn("All references are flat, so only the array itself is used.")
            refs, (names, usable) = [], recording.usable(names)
        super()._fit_on(recording, names, refs, usable)

    def _learn(self, tracks: Tracks, recording: Recording) -> None:
        if not self.ref_names_:
            bands = standard_bands(self.sfreq_)
            scores, choices = {NOTHING: np.zeros(len(bands))}, [NOTHING] * len(bands)
            self._adopt(Selection(bands, scores, choices, 0.0, 0.0, 2, {}, {}))
            self.brain_pickup_ = self.brain_change_ = None
            stage = fit_array_or_mains(recording, self.ch_names_, [], tracks.spans)
            self.array_stage_ = stage
        else:
            head = self._head(recording)
            self._adopt(select(tracks, head))
            self.brain_pickup_ = head.pickup()
            self.brain_change_ = self._brain_change(head.subtracted(self.weights_))
            self.array_stage_ = self._after_references(tracks) if self.array else None
        if active := self._active_stage():
            self.steps_.append({"method": active.method, "bands": active.ranges()})
        if isinstance(active, ArrayFit):
            active.warn_if_costly()
            altered = [active.brain_change(*band) for band in self.bands_]
            earlier = 0 if self.brain_change_ is None else self.brain_change_
            self.brain_change_ = np.hypot(earlier, altered)
        if not self.steps_:
            warn(" ".join(self._remarks()))

    def _adopt(self, chosen: Selection) -> None:
        """Keep the choices, and join the chosen methods' weights into one filter."""
        self.bands_, self.scores_, self.choices_ = chosen[:3]
        self.change_, self.held_out_ = chosen.change, chosen.held_out
        self.sliding_blocks_ = blocks = chosen.sliding_blocks
        self.sliding_weights_ = {name: chosen.filters[name].weights for name in blocks}
        self.freqs_ = np.fft.rfftfreq(chosen.window, 1 / self.sfreq_)
        shape = len(self.ch_names_), len(self.ref_names_), len(self.freqs_)
        self.weights_ = np.zeros(shape, complex)
        self.steps_: list[dict[str, Any]] = []
        for name in self._methods():
            weights = chosen.filters[name].on_bins(chosen.window, as_weights=True)
            np.copyto(self.weights_, weights, where=self._bins_of(name))
            used = spans.runs(np.array(self.choices_) == name)
            bands = [(self.bands_[a][0], self.bands_[b - 1][1]) for a, b in used]
            self.steps_.append({"method": name, "bands": bands})

    def _methods(self) -> list[str]:
        """Return the reference methods in use."""
        return [name for name in dict.fromkeys(self.choices_) if name != NOTHING]

    def _bins_of(self, method: str) -> np.ndarray:
        return np.array(self.choices_)[band_indices(self.freqs_, self.bands_)] == method

    def _brain_change(self, lost: np.ndarray | None) -> np.ndarray | None:
        """Average the loss of the brain's field over each band, and warn of much."""
        if lost is None:
            return None
        losses = np.interp(np.mean(self.bands_, axis=1), self.freqs_, lost)
        for index in np.unique(band_of := band_indices(self.freqs_, self.bands_)):
            losses[index] = lost[band_of == index].mean()
        if altered := [
            f"{band_name(band)} by {100 * loss:.0f} %"
            for band, loss in zip(self.bands_, losses, strict=True)
            if band[0] < BRAIN_BAND[1] and loss > MOST_BRAIN_LOSS
        ]:
            warn(
                f"The references see the brain, and cleaning alters its field at "
                f"{', '.join(altered)}. Allow for this with correct_forward, or use "
                "references that are further from the head."
            )
        return losses

    def _after_references(self, tracks: Tracks) -> ArrayFit | None:
        """Fit the array to what the references leave.

        Held-out power cannot judge this stage, since taking the brain lowers it too.
        The patterns decide what is interference, and the gain is set against the cost.
        """
        recording, fit = tracks.recording, None
        estimate = self._estimate(tracks, recording)

        def read(start: int, stop: int) -> np.ndarray:
            left = np.empty((tracks.n_signal, stop - start))
            estimate.subtract(start, tracks.signal(start, stop), left)
            require_finite(left.sum(axis=1))
            return left

        if set(self.ch_names_) <= set(picked_names(recording.info, "meg")):
            fit = fit_array(recording, self.ch_names_, [], tracks.spans, read=read)
        if fit and self.array == "auto":
            cost = _LEAST_GAIN + _GAIN_PER_ALTERATION * fit.altered
            fit = fit.only(-fit.change > cost)
        elif not fit and self.array != "auto":
            warn(f"Only the references are used: {NEEDS}")
        return fit if fit and (fit.found or fit.remarks()) else None

    def _refits(self) -> bool:
        return bool(self.sliding_weights_)

    def _estimate(self, tracks: Tracks, recording: Recording) -> Estimate:
        fixed, estimates = self.weights_, []
        for name, weights in self.sliding_weights_.items():
            fixed = fixed * ~self._bins_of(name)
            window = 2 * (weights.shape[2] - 1) if np.iscomplexobj(weights) else 0
            refit = partial(Candidate(window).fit, head=self._head(recording))
            block, band = self.sliding_blocks_[name], taps_of_bins(self._bins_of(name))
            estimates.append(sliding(tracks, block, refit, Filters(weights), band))
        return summed([Filters(fixed).estimate(tracks), *estimates])

    def _clean(
        self, recording: Recording, output: CleanedOutput | None = None
    ) -> Blocks:
        if (stage := self._active_stage()) is None:
            return super()._clean(recording, output)
        earlier = super()._clean(recording) if self.ref_names_ else None
        return clean_stage(stage, recording, earlier)

    def _active_stage(self) -> ArrayFit | MainsFit | None:
        stage = self.array_stage_
        return stage if stage is not None and stage.found else None

    def _only_stage(self) -> ArrayFit | MainsFit | None:
        """Return the array stage if there are no references; it then tells it all."""
        return None if self.ref_names_ else self.array_stage_

    def _mark(self) -> str | None:
        is_spatial = isinstance(self._active_stage(), ArrayFit)
        return type(self).__name__ if is_spatial else super()._mark()

    def spatial_filter(self, band: Band = None) -> tuple[np.ndarray, list[str]]:
        """Return what both stages do to a field pattern, such as a lead field.

        Parameters
        ----------
        band : (float | None, float | None) | None
            In hertz; None is 1 to 45 Hz. The filter is averaged over it, and only
            its part that is in phase counts.

        Returns
        -------
        matrix : ndarray, shape (n_channels, n_channels + n_refs)
            Takes a field at the inputs to the cleaned field at ``ch_names_``.
        input_names : list of str
            ``ch_names_`` and then ``ref_names_``.
        """
        matrix, names = super().spatial_filter(band)
        if (stage := self._active_stage()) is None:
            return matrix, names
        low, high = checked_band(band, self.sfreq_)
        if not self.ref_names_:
            return stage.matrix(low, high), names
        # Both stages change with frequency, so it is their product that is averaged.
        assert isinstance(stage, ArrayFit)
        edges = np.clip([(low, high), *map(stage.limits, stage.active)], low, high)
        matrix = np.zeros(matrix.shape)
        for a, b in pairwise(np.unique(edges)):
            weights = Filters(self.weights_).in_band(a / self.sfreq_, b / self.sfreq_)
            first = np.hstack([np.eye(len(matrix)), -weights])
            matrix += (b - a) / (high - low) * stage.matrix(a, b) @ first
        return matrix, names

    def _sentence(self) -> str:
        if stage := self._only_stage():
            opening = "Without references" if stage.found else "Nothing was gained"
            return f"{opening}: {stage.summary()}."
        stage = self._active_stage()
        if stage and not self._methods():
            return f"The references do not help, but the array does: {stage.summary()}."
        if not self.steps_:
            return (
                "Nothing was gained by any method on held-out data, so the recording "
                "is left as it is."
            )
        uses = (
            f"{step['method']} at {', '.join(map(band_name, step['bands']))}"
            for step in self.steps_[: len(self._methods())]
        )
        rest = ", and nothing elsewhere" if NOTHING in self.choices_ else ""
        then = f" Then by the array: {stage.summary()}." if stage else ""
        return (
            f"Chose {'; '.join(uses)}{rest}. On data that the fit did not see, this "
            f"changes the power by {self.change_:z.1f} dB.{then}"
        )

    def _reason(self, method: str) -> str:
        """Say why a method other than plain FDAF is in use."""
        leads = self.scores_[FDAF] - self.scores_[method]
        lead = leads[np.array(self.choices_) == method].max()
        cause = "There are too few data for a weight at each frequency"
        if method in self.sliding_weights_:
            cause = "The interference changes over time"
        elif method.startswith(FDAF):
            cause = "The recording is long enough for finer steps of frequency"
        return f"{cause}: {method} leaves up to {lead:.1f} dB less than plain FDAF."

    def _remarks(self) -> list[str]:
        methods = self._methods()
        remarks = [self._sentence(), *(self._reason(m) for m in methods if m != FDAF)]
        if self.held_out_ < _ENOUGH_SECONDS and methods:
            remarks.append(
                f"That rests on only {self.held_out_:.1f} s, in which slow waves can "
                "match the references by chance. Do not apply this fit to other data."
            )
        return remarks + (self.array_stage_.remarks() if self.array_stage_ else [])

    def _finding(self) -> str | None:
        return self.array_stage_.finding() if self.array_stage_ else None

    def _brain_effect(self) -> str:
        if stage := self._only_stage():
            return stage.brain_effect()
        altered, worst = None, ""
        if self.brain_pickup_ is not None and self.brain_change_ is not None:
            widths = np.ptp(np.clip(self.bands_, *BRAIN_BAND), axis=1)
            altered = float(widths @ self.brain_change_ / (widths.sum() or 1))
            index = np.argmax(self.brain_change_ * (widths > 0))
            if (most := self.brain_change_[index]) > max(2 * altered, _WORTH_NAMING):
                worst = f" ({100 * most:.2g} % at {band_name(self.bands_[index])})"
        elif stage := self._active_stage():
            return f"{stage.brain_effect()} What the references take is unknown."
        return brain_sentence(altered if self.steps_ else 0.0, self._refits(), worst)

    def _table(self) -> list[dict[str, Any]]:
        if stage := self._only_stage():
            return stage.table()
        rows, by_array = [], self._array_changes()
        for index, chosen in enumerate(self.choices_):
            scores = {name: round(s[index], 1) + 0 for name, s in self.scores_.items()}
            row = {
                "Band": band_name(self.bands_[index]),
                "Method": chosen,
                "Held out (dB)": scores.pop(chosen),
            }
            rival = min(scores, key=scores.__getitem__, default=None)
            row["Best other"] = "" if rival is None else f"{rival}: {scores[rival]}"
            if by_array:
                row["Then array (dB)"] = round(by_array[index], 1) + 0
            if self.brain_change_ is not None:
                by = "" if self.brain_pickup_ is not None else " by the array"
                row[f"Brain altered{by} (%)"] = round(
                    100 * self.brain_change_[index], 1
                )
            rows.append(row)
        return rows

    def _array_changes(self) -> list[float]:
        """Return what the array stage does to each band, if it does anything."""
        if not isinstance(stage := self._active_stage(), ArrayFit):
            return []
        return [stage.mean(stage.change, *band) for band in self.bands_]

    def _channels(self) -> str:
        if self.ref_names_:
            return super()._channels()
        return counted(len(self.ch_names_), "channel")

    def explain(self) -> str:
        """Say what was chosen and why, in words and in a table.

        Returns
        -------
        text : str
        """
        found = self.describe()
        return "\n".join([*found.remarks, found.brain or "", "", as_text(found.table)])

    def _summary(self) -> str:
        methods = ", ".join(step["method"] for step in self.steps_)
        return f"{self._channels()}, {methods or 'nothing gained'}"

    def _note(self) -> str:
        return f"{self._call()}: {self._channels()}. {self._sentence()}"

    def plot(self, *, show: bool = True) -> Figure:
        """Plot every candidate's held-out score in every band, and the choices.

        Without references, this is the plot of `ArrayDenoiser`.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : Figure
        """
        self._check_fitted()
        if stage := self._only_stage():
            return stage.plot(show)
        bands, scores = [band_name(band) for band in self.bands_], dict(self.scores_)
        if by_array := self._array_changes():
            scores["then array (as fitted)"] = np.array(by_array)
        table = np.array(list(scores.values()))
        return plots.scores(bands, list(scores), table, self.choices_, show)
