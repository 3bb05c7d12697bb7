"""Removing rhythmic eye movement from EEG with an adaptive line enhancer."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from ...core import spans
from ...core.channels import Picks, picked_names, without_flat
from ...core.checks import check_memory, check_number, check_option
from ...core.eeg_reference import EegReference
from ...core.electrodes import eeg_names
from ...core.figures import finish, plain, subplots
from ...core.messages import Verbose, counted, listed, warn
from ...core.model_checks import Shape
from ...core.recording import Recording
from ...core.streaming import Blocks
from ...core.transformer import Transformer
from . import checks
from .offline import predict_segment
from .online import OnlineEnhancer
from .prediction import ALGORITHMS, LinePredictor, Settings
from .training import adapt, channel_powers, training_spans

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Defaults in seconds and hertz, so that they hold at any sampling rate.
_DELAY, _SPAN, _TAP_RATE = 0.6, 4.0, 20.0
_STEP_PER_SECOND = {"lms": 0.35, "nlms": 0.35, "rls": 0.01}
# Weak harmonics settle slowly, so the fit goes over a short recording several times.
_SETTLING_SECONDS = {"lms": 500.0, "nlms": 500.0, "rls": 200.0}
_MOST_ROUNDS = 40
_MAX_RLS_TAPS = 1024


class AdaptiveLineEnhancer(Transformer):
    """Remove rhythmic eye movement by predicting it from the channel's own past.

    A rhythm can be predicted far ahead and EEG cannot, so the prediction error is
    the cleaned signal. `fit` adapts the weights from zero. `transform` and `online`
    start from these and go on adapting, without changing the model.

    Parameters
    ----------
    algorithm : "nlms" | "lms" | "rls"
        How the weights adapt.
    n_taps : int | None
        The number of taps, on consecutive samples of the whole band. None spaces
        about 80 taps over 4 s and shows them only what lies under 7 Hz.
    delay : float | None
        How far ahead to predict, in seconds. None means 0.6 s.
    step : float | None
        For NLMS the usual step, under 2. For LMS the step times the mean energy in
        the taps, which frees it from the unit. For RLS, 1 less the forgetting
        factor. None means ``0.35 / sfreq``, and for RLS ``0.01 / sfreq``.
    shared : bool
        Whether all channels use the weights of the lead, or each adapts its own.
    lead : str | int | None
        The channel that adapts. None means the one with the most slow activity,
        among those near the eyes if the labels name any.
    highpass : float | None
        Changes slower than this, in hertz, are offset and drift: they are neither
        predicted nor removed. None gives the textbook filter, for data with no
        offset; it goes on subtracting a rhythm for seconds after that has stopped.
    picks : str | list | slice | None
        The channels to clean. None means the good EEG channels.
    info : Info | None
        Describes the data if they are arrays.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    weights_ : ndarray, shape (1 or n_channels, n_taps)
        The weights at the end of the fit, newest tap first; one row if shared.
    lags_ : ndarray, shape (n_taps,)
        The age of each tap, in seconds.
    lead_ : str
        The lead channel.
    removed_ : float
        The share of the lead's power under 8 Hz that was removed during the fit.

    See Also
    --------
    BlinkFilter : For blinks and saccades, which cannot be predicted.

    Notes
    -----
    The filter removes nothing for the first `delay` after a start, an EDGE or an
    epoch boundary, and is at full effect after ``lags_[-1]``. It removes any steady
    slow rhythm, and warns of one that does not look like the eyes'. It is causal, but
    `transform` looks 1.75 s ahead for the end of the rhythm.

    References
    ----------
    B. S. Ahn, J. H. Cho and M. N. Kim, "Multi-Channel EEG Adaptive Filter for EOG
    Removal on the Frontal Lobe" (in Korean).

    Examples
    --------
    >>> import mne_refnoise as rn
    >>> raw = rn.simulation.simulate_eyes("rhythmic", duration=20).raw
    >>> model = rn.AdaptiveLineEnhancer(verbose=False).fit(raw)
    >>> model.removed_ > 0.8
    True
    >>> cleaned = model.transform(raw)
    """

    _fitted = (
        *Transformer._fitted,
        *("weights_", "lead_", "removed_", "settings_", "powers_", "spectra_"),
    )
    _kinds = ("Raw", "Epochs")
    _records = (*Transformer._records, Settings)

    def __init__(
        self,
        *,
        algorithm: str = "nlms",
        n_taps: int | None = None,
        delay: float | None = None,
        step: float | None = None,
        shared: bool = True,
        lead: str | int | None = None,
        highpass: float | None = 0.08,
        picks: Picks = None,
        info: mne.Info | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.algorithm = algorithm
        self.n_taps = n_taps
        self.delay = delay
        self.step = step
        self.shared = shared
        self.lead = lead
        self.highpass = highpass
        self.picks = picks
        self.info = info
        self.verbose = verbose

    @classmethod
    def _from_format_1(cls, params: dict[str, Any], fitted: dict[str, Any]) -> None:
        super()._from_format_1(params, fitted)
        fitted["settings_"] = Settings(**fitted["settings_"])

    def _shapes(self) -> dict[str, Shape]:
        n_channels = len(self.ch_names_)
        n_rows = 1 if len(self.weights_) == 1 else n_channels
        return {
            "weights_": (n_rows, self.settings_.n_taps),
            "powers_": (n_channels,),
            "spectra_": (3, None),
        }

    @property
    def lags_(self) -> np.ndarray:
        """The age of each tap, in seconds."""
        settings = self.settings_
        ages = settings.delay + settings.spacing * np.arange(settings.n_taps)
        return ages / settings.sfreq

    def _settings(self, sfreq: float, longest: int, n_channels: int) -> Settings:
        """Check the parameters, and turn them into samples."""
        check_option("algorithm", self.algorithm, ALGORITHMS)
        check_option("shared", np.asarray(self.shared).tolist(), (True, False))
        delay = _DELAY if self.delay is None else self.delay
        delay = check_number("delay", delay, above=0, at_most=3600, unit="(seconds)")
        delay = max(round(delay * sfreq), 1)
        step = _STEP_PER_SECOND[self.algorithm] / sfreq
        if self.step is not None:
            step = check_number("step", self.step, above=0)
        if step >= (limit := {"nlms": 2, "rls": 1}.get(self.algorithm, np.inf)):
            raise ValueError(
                f"{self.algorithm.upper()} diverges at step={step:g}. Use a step under "
                f"{limit}, or leave it at None."
            )
        highpass = 0 if self.highpass is None else self.highpass
        check_number("highpass", highpass, at_least=0, at_most=sfreq / 4, unit="(Hz)")
        if self.n_taps is None:
            spacing = max(int(sfreq / _TAP_RATE), 1)
            span = min(_SPAN * sfreq, (longest - delay) / 2)
            n_taps = max(int(span / spacing), 2)
        else:
            most = _MAX_RLS_TAPS if self.algorithm == "rls" else None
            check_number("n_taps", self.n_taps, at_least=1, at_most=most, whole=True)
            spacing, n_taps = 1, int(self.n_taps)
        settings = Settings(
            self.algorithm, n_taps, delay, spacing, step, sfreq,
            eye_band=self.n_taps is None, highpass=float(highpass),
        )  # fmt: skip
        if settings.reach >= longest - 1:
            raise ValueError(
                f"The delay and taps reach {settings.reach / sfreq:.3g} s back, but "
                f"the longest good stretch has {longest / sfreq:.3g} s. Lower delay "
                "(in seconds) or n_taps, or fit on longer, continuous data."
            )
        n_values = 3 * settings.reach + 2**15
        n_values += n_taps**2 * (self.algorithm == "rls" and not self.shared)
        check_memory(8 * n_channels * n_values, "This filter", "Lower n_taps or delay.")
        return settings

    def _fit(self, recording: Recording) -> None:
        names, usable = recording.usable(eeg_names(recording.info, self.picks))
        longest = spans.longest(usable)
        settings = self._settings(recording.sfreq, longest, len(names))
        self.ch_names_ = without_flat(names, recording.live(names))
        self.powers_ = channel_powers(recording, self.ch_names_, usable, settings)
        self.settings_ = settings
        self.lead_ = self._chosen_lead(recording.info)

        adapting = [self.lead_] if self.shared else self.ch_names_
        rows, lead = recording.rows(adapting), adapting.index(self.lead_)
        powers = self.powers_[[self.ch_names_.index(name) for name in adapting]]
        zeros = np.zeros((len(rows), settings.n_taps))
        predictor = LinePredictor(settings, zeros, powers, 0)
        pieces = training_spans(usable, settings)
        self.spectra_ = adapt(predictor, recording, rows, lead, pieces)
        # Without a rhythm, more rounds would only learn this EEG by heart.
        if checks.found_rhythm(self.spectra_) and self.n_taps is None:
            seconds = spans.total(pieces) / recording.sfreq
            n_rounds = int(_SETTLING_SECONDS[self.algorithm] / seconds)
            for _ in range(min(n_rounds, _MOST_ROUNDS) - 1):
                self.spectra_ = adapt(predictor, recording, rows, lead, pieces)
        self.weights_ = predictor.weights
        self.removed_ = checks.removed_share(self.spectra_)
        montage = checks.Montage(self.ch_names_, EegReference.of(recording))
        if doubt := self._doubt(montage):
            warn(doubt)

    def _chosen_lead(self, info: mne.Info) -> str:
        if self.lead is None:
            is_near = checks.near_eyes(self.ch_names_)
            sizes = self.powers_ * (is_near if is_near.any() else 1)
            return self.ch_names_[sizes.argmax()]
        chosen = picked_names(info, np.array([self.lead], dtype=object), "lead")
        if len(chosen) != 1 or chosen[0] not in self.ch_names_:
            raise ValueError(
                "lead must be one of the good, picked channels "
                f"({listed(self.ch_names_)}), not {self.lead!r}."
            )
        return chosen[0]

    def _doubt(self, montage: checks.Montage) -> str | None:
        """Say what speaks against an eye rhythm in the data of the fit."""
        if checks.takes_fast_activity(self.spectra_):
            return (
                f"What is removed from {self.lead_} does not look ocular: it takes "
                f"activity above {checks.SLOW_TOP:g} Hz, which may be EEG. Use a "
                "longer delay or a smaller step, or leave n_taps at None."
            )
        if not checks.found_rhythm(self.spectra_):
            return (
                f"Found no ocular rhythm: only {self.removed_:.0%} of the slow power "
                f"of {self.lead_} is predictable, and what goes may be brain "
                "activity. For blinks and saccades use BlinkFilter."
            )
        if not montage.could_be_ocular(self.powers_):
            return (
                "What is removed does not look ocular: slow activity is large away "
                "from the eyes, so it may be a brain rhythm. Look at plot()."
            )
        if checks.rhythm_frequency(self.spectra_) > montage.fastest:
            return (
                "What is removed does not look ocular: it is faster than most eye "
                "movements, so it may be a brain rhythm or a seizure. Look at plot()."
            )
        return None

    def _montage(self) -> checks.Montage:
        return checks.Montage(self.ch_names_, self.fit_conditions_.eeg_reference)

    def _predictor(self) -> LinePredictor:
        lead = self.ch_names_.index(self.lead_)
        return LinePredictor(self.settings_, self.weights_, self.powers_, lead)

    def _clean(self, recording: Recording) -> Blocks:
        rows, sfreq = recording.rows(self.ch_names_), recording.sfreq
        if len(self.weights_) < len(rows) and self.lead_ in recording.info["bads"]:
            warn(f"The lead channel {self.lead_} is marked as bad. Fit again.")
        montage = self._montage() if checks.found_rhythm(self.spectra_) else None
        background = checks.background_power(self.spectra_, self.powers_)
        stops, foreign = [], []
        for segment in recording.segments:
            for start, block, removed, faded in predict_segment(
                self._predictor(), self.settings_, recording, rows, segment
            ):
                stops += faded
                found = checks.foreign_spans(removed, sfreq, background, montage)
                foreign += [(start + first, start + last) for first, last in found]
                yield start, np.subtract(block, removed, out=removed)
        if stops and montage:
            warn(
                f"The rhythm stops or changes at {_times(stops, sfreq)}. Its last "
                "cycle is left in the data. If the eyes did not do that, it may be a "
                "brain rhythm, such as the slow waves of sleep."
            )
        if foreign:
            warn(
                f"What is removed does not look ocular at {_times(foreign, sfreq)}: it "
                "may be a brain rhythm or a seizure. Compare with the original there, "
                "and annotate it as BAD to keep the filter from learning it."
            )

    def online(self) -> OnlineEnhancer:
        """Start cleaning block by block, from the fitted weights.

        Returns
        -------
        enhancer : OnlineEnhancer
            Its ``process(block)`` takes (n_channels, n_times), with rows as in
            ``ch_names_``. However a recording is cut, the result is that of
            `transform`, but where that warns that the rhythm stops.
        """
        self._check_fitted()
        return OnlineEnhancer(self._predictor(), self.ch_names_)

    def _summary(self) -> str:
        taps = counted(self.weights_.shape[1], "tap")
        return (
            f"{taps} on {counted(len(self.ch_names_), 'channel')}, "
            f"{self.removed_:.0%} of the slow power of {self.lead_} removed"
        )

    def _finding(self) -> str:
        if not checks.found_rhythm(self.spectra_):
            return "No slow rhythm."
        frequency = checks.rhythm_frequency(self.spectra_)
        return f"A rhythm near {frequency:.2g} Hz at {self.lead_}."

    def _remarks(self) -> list[str]:
        if self._montage().shows_pattern:
            return []
        return [
            "These channels cannot show whether a rhythm comes from the eyes. That "
            "takes a labelled Fp electrode and one behind the frontal lobe, and with "
            "few channels the recorded reference."
        ]

    def _brain_effect(self) -> str:
        return (
            "EEG within about 0.1 Hz of a removed rhythm and its harmonics is lost "
            "with it, and so is any slow brain rhythm that stays steady for seconds."
        )

    def _table(self) -> list[dict[str, Any]]:
        return [
            {
                "algorithm": self.settings_.algorithm,
                "lead": self.lead_,
                "taps": self.weights_.shape[1],
                "delay (s)": round(float(self.lags_[0]), 3),
                "reach (s)": round(float(self.lags_[-1]), 3),
                "power removed (%)": round(100 * self.removed_),
            }
        ]

    def plot(self, *, show: bool = True) -> Figure:
        """Plot the lead channel's spectrum before and after, and its weights.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : Figure
            The figure.
        """
        self._check_fitted()
        figure, (top, bottom) = subplots(2, figsize=(8, 6))
        figure.suptitle(plain(f"Line enhancer: {self._summary()}"))
        freqs, before, after = self.spectra_[:, 1:]
        shown = freqs <= 30
        for power, color, label in (before, "0.6", "before"), (after, "black", "after"):
            top.semilogy(freqs[shown], 1e12 * power[shown], color=color, label=label)
        top.set(xlabel="Frequency (Hz)", ylabel="Power (µV²/Hz)")
        top.legend()
        row = self.ch_names_.index(self.lead_) if len(self.weights_) > 1 else 0
        bottom.axhline(0, color="0.8", linewidth=0.8)
        bottom.plot(self.lags_, self.weights_[row], ".-", color="C0")
        bottom.set(xlabel="Age of the tap (s)", ylabel="Weight")
        bottom.set_xlim(left=0)
        return finish(figure, show)


def _times(found: list[spans.Span], sfreq: float) -> str:
    """List spans of samples in whole seconds."""
    seconds = ((math.floor(a / sfreq), math.ceil(b / sfreq)) for a, b in found)
    return listed(f"{start}-{stop} s" for start, stop in spans.merged(seconds))
