"""Evoked responses from few trials."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, Self

import mne
import numpy as np
import pywt

from ...core import spans
from ...core.baseline import declared_baseline
from ...core.channels import Picks, without_flat
from ...core.checks import check_memory, check_number, check_option
from ...core.electrodes import eeg_names
from ...core.figures import finish, subplots
from ...core.gaps import bridged
from ...core.messages import Verbose, counted, warn
from ...core.model_checks import Shape
from ...core.recording import Inst, Recording
from ...core.spans import Span
from ...core.streaming import Blocks
from ...core.transformer import Transformer
from .amplitude import UNKNOWN, Refit, amplitude_kept, condition_sums
from .bands import apply_gains, band_responses, offsets, shrink_details
from .baseline import corrected_baseline
from .conditions import are_items, conditions_of, numbered
from .gains import SLOW_EDGE, SLOW_FLOOR, energy_of, learn_gains
from .significance import FEWEST_TO_TEST, any_response, sign_flip_test

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEES_ALPHA = 0.1
# Where the approximation ends, in hertz, when the level is automatic. The first is
# that of Lee et al.'s four levels at 1024 Hz; the second is the top of the delta band.
_FIXED_EDGE, _LEARNT_EDGE = 32.0, 4.0
_LEAST_FINITE = 0.75  # of a trial's samples, for it to be fitted
_ROUNDING = 1e-12  # trials that differ by less, relative to their size, are the same
_WIDEST_RANGE = 0.75  # a wider one leaves open whether most is kept or most is lost
_SIGNIFICANT = 0.05
_LEAST_KEPT = 0.75  # a loss of a quarter of the amplitude is worth a warning
_REMEDY = "Crop or resample the trials, or pick fewer channels."


class WaveletShrinkage(Transformer, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Reduce the noise of evoked responses by shrinking wavelet coefficients.

    Parameters
    ----------
    alpha : float | "auto"
        A number from 0 to 1 multiplies every detail coefficient; 1 changes nothing.
        ``"auto"`` learns a gain for each channel, band and time from the spread
        between trials. Fitted on an Evoked or on one trial, which have no spread,
        it warns and uses 0.1.
    wavelet : str
        A discrete wavelet of PyWavelets, such as ``"db3"`` or ``"haar"``.
    level : int | "auto"
        The number of detail bands. ``"auto"`` follows the sampling rate: the
        approximation ends near 32 Hz for a fixed `alpha` and near 4 Hz for learnt
        gains, as far as the length of a trial allows.
    conditions : "together" | "pooled"
        For learnt gains, which are the same for all trials. ``"together"`` keeps
        the differences between the conditions, which are the event codes or the `y`
        of `fit`. ``"pooled"`` takes all trials for one condition: it removes more
        noise, and can remove a difference with it.
    picks : str | list | slice | None
        The channels to treat. None means the good EEG and MEG channels.
    info : Info | None
        Describes arrays, which are trials (3-D) or an average (2-D).
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    gains_ : ndarray
        Learnt: (n_channels, n_bands, n_times). Fixed: (n_bands,). The bands
        run from the approximation to the finest detail.
    alpha_ : float | None
        The fixed factor, or None for learnt gains.
    level_ : int
        The number of detail bands.
    n_trials_ : int
        The number of trials that were fitted.
    n_conditions_ : int
        The number of conditions among them.
    amplitude_kept_ : float
        The share of the response's amplitude that survives, from 0 to 1, estimated
        on held-out trials. NaN for fewer than three trials, or without a response.
    amplitude_kept_range_ : tuple of float
        Its likely range.
    p_value_ : float
        The chance that noise alone agrees as well between the trials. NaN for a
        fixed `alpha` and for fewer than six trials.
    baseline_ : tuple of int
        The samples whose mean learnt gains shrink towards: the baseline of
        baseline-corrected trials, else all.
    tmin_ : float | None
        The time of the first sample; None for an array.

    See Also
    --------
    mne.Epochs.average : The plain average, which loses no amplitude.
    mne.preprocessing.Xdawn : Enhances evoked responses by spatial filters.

    Notes
    -----
    Once fitted the method is linear, so shrinking the trials and averaging them
    gives the same as shrinking their average.

    Fit **one model on all the conditions that you will compare**. Separate models
    shrink more where there are fewer trials, which looks like an effect.

    Trials shrunk with gains learnt from themselves are **no longer independent**:
    each has been made to resemble their average. Do not test them against zero or
    the baseline, and in decoding fit on the training trials only, as a Pipeline does.

    References
    ----------
    Y. H. Lee, H. S. Park, K. H. Kim, S. I. Kim and D. S. Lee. Extraction of evoked
    potentials using the shrinkage of wavelet coefficients. Hanyang University (in
    Korean). The source of the fixed `alpha`.

    Examples
    --------
    >>> import mne_refnoise as rn
    >>> truth = rn.simulation.simulate_evoked(8, ch_names=4, sfreq=256.0)
    >>> model = rn.WaveletShrinkage(verbose=False).fit(truth.epochs)
    >>> plain = truth.epochs.average()
    >>> shrunk = model.transform(plain)
    >>> errors = [(each.data - truth.evoked.data).std() for each in (plain, shrunk)]
    >>> bool(errors[1] < 0.6 * errors[0]), model.amplitude_kept_ > 0.8
    (True, True)
    """

    _fitted = (
        *Transformer._fitted,
        *("gains_", "alpha_", "level_", "n_trials_", "n_conditions_", "p_value_"),
        *("amplitude_kept_", "amplitude_kept_range_", "baseline_", "tmin_"),
    )
    _may_be_nonfinite = ("p_value_", "amplitude_kept_")
    _watches_baseline = False  # trials are shrunk towards it
    _y: Any = None  # the labels, while a fit runs

    def __init__(
        self,
        *,
        alpha: float | str = "auto",
        wavelet: str = "db3",
        level: int | str = "auto",
        conditions: str = "together",
        picks: Picks = None,
        info: mne.Info | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.alpha = alpha
        self.wavelet = wavelet
        self.level = level
        self.conditions = conditions
        self.picks = picks
        self.info = info
        self.verbose = verbose

    @classmethod
    def _from_format_1(cls, params: dict[str, Any], fitted: dict[str, Any]) -> None:
        super()._from_format_1(params, fitted)
        params["conditions"] = "pooled"
        fitted["n_conditions_"] = 1
        fitted["amplitude_kept_"], fitted["amplitude_kept_range_"] = UNKNOWN

    def _shapes(self) -> dict[str, Shape]:
        bands = self.level_ + 1
        learnt = (len(self.ch_names_), bands, None)
        return {
            "gains_": learnt if self.alpha_ is None else (bands,),
            "baseline_": (2,),
            "amplitude_kept_range_": (2,),
        }

    def fit(self, X: Inst, y: Any = None, *, verbose: Verbose = None) -> Self:
        """Learn from trials, leaving out bad channels.

        Parameters
        ----------
        X : Epochs | Evoked | ndarray
            The trials of all conditions, which are not changed. An array needs
            ``info``.
        y : array-like | None
            The condition of each trial. None means the event codes of Epochs, and
            one condition for an array. A `y` with six or more values of under six
            trials each on average is a regression's target, and is ignored.
        verbose : bool | str | int | None
            MNE's log level for this call.

        Returns
        -------
        self : WaveletShrinkage
            The fitted model.
        """
        self._y = y
        try:
            return super().fit(X, verbose=verbose)
        finally:
            del self._y

    def fit_transform(self, X: Inst, y: Any = None, *, verbose: Verbose = None) -> Inst:
        """Call `fit` and then `transform` on the same data."""
        return self.fit(X, y, verbose=verbose).transform(X, verbose=verbose)

    def _open(self, inst: Inst) -> Recording:
        if isinstance(inst, mne.io.BaseRaw):
            raise TypeError(
                "WaveletShrinkage works on Epochs or Evoked, not on Raw. Cut the "
                "recording into trials with mne.Epochs first."
            )
        return super()._open(inst)

    def _fit(self, recording: Recording) -> None:
        self.alpha_: float | None = None
        if not _is_auto(self.alpha):
            name = 'alpha, unless "auto",'
            self.alpha_ = check_number(name, self.alpha, at_least=0, at_most=1)
        if self.wavelet not in pywt.wavelist(kind="discrete"):
            raise ValueError(
                "wavelet must name a discrete wavelet of PyWavelets, such as 'db3', "
                f"'haar' or 'sym4', not {self.wavelet!r}."
            )
        check_option("conditions", self.conditions, ("together", "pooled"))
        names = eeg_names(recording.info, self.picks, meg=True)
        names, finite = recording.usable(names)
        self.ch_names_ = without_flat(names, recording.live(names))
        trials, labels = self._trials(recording, finite)
        n_times = trials.shape[2]
        if self.alpha_ is None and len(trials) < 2:
            self.alpha_ = _LEES_ALPHA
            warn(
                'alpha="auto" learns from the spread between trials, and there are '
                f"not two to compare. Using the fixed alpha={_LEES_ALPHA} instead. "
                "Fit on the Epochs for a better result, or give alpha as a number."
            )
        self.level_ = self._choose_level(n_times)
        self.n_trials_, self.n_conditions_ = len(trials), int(labels.max(initial=0)) + 1
        if are_items(labels):
            labels[:] = 0  # the floor under the slow bands keeps their differences
        self.tmin_, self.p_value_ = _tmin(recording), math.nan
        self.baseline_: Span = (
            declared_baseline(recording.inst)
            or corrected_baseline(trials)
            or (0, n_times)
        )
        trials, varies = _standardised(trials, self.baseline_)
        refit: Refit
        if (alpha := self.alpha_) is None:
            refit = self._learn(trials, labels, varies)
        else:
            self.gains_ = np.array([1.0, *[alpha] * self.level_])

            def refit(means: np.ndarray, *_: np.ndarray) -> np.ndarray:
                return shrink_details(means, alpha, self.wavelet, self.level_)

        self.amplitude_kept_, self.amplitude_kept_range_ = (
            amplitude_kept(trials, labels, refit) if varies.any() else UNKNOWN
        )
        self._warn_of_doubts()

    def _trials(
        self, recording: Recording, finite: list[Span]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a copy of the trials to fit, and their conditions numbered from 0."""
        n_times = recording.segments[0][1]
        used = [
            index
            for index, epoch in enumerate(recording.segments)
            if spans.total(spans.clipped(finite, *epoch)) >= _LEAST_FINITE * n_times
        ]
        rows = recording.rows(self.ch_names_)
        check_memory(8 * len(used) * len(rows) * n_times, "These trials", _REMEDY)
        trials = np.empty((len(used), len(rows), n_times))
        for trial, index in zip(trials, used, strict=True):
            trial[:] = bridged(recording.read(rows, *recording.segments[index]))
        if self.conditions == "pooled":
            return trials, np.zeros(len(used), int)
        # A fixed alpha does not depend on y, which may then be anything.
        y = self._y if self.alpha_ is None else None
        return trials, numbered(conditions_of(recording, y)[used])

    def _choose_level(self, n_times: int) -> int:
        most = n_times.bit_length() - 1
        if not most:
            raise ValueError("The trials hold one sample each. Cut longer ones.")
        if not _is_auto(self.level):
            name = f'level, unless "auto", for trials of {n_times} samples'
            return int(
                check_number(name, self.level, at_least=1, at_most=most, whole=True)
            )
        edge = _LEARNT_EDGE if self.alpha_ is None else _FIXED_EDGE
        return max(1, min(round(math.log2(self.sfreq_ / 2 / edge)), most - 2))

    def _learn(
        self, trials: np.ndarray, labels: np.ndarray, varies: np.ndarray
    ) -> Refit:
        """Set the gains and the p-value, and return how to fit without some trials."""
        responses = band_responses(self.wavelet, self.level_, trials.shape[2])
        # A dozen arrays of coefficients are alive at once.
        check_memory(8 * 12 * len(varies) * responses.size, "Learning gains", _REMEDY)
        energy = energy_of(trials, responses)
        p_value = sign_flip_test(trials, responses) if varies.any() else math.nan
        n_slow = self._n_slow() if self.n_conditions_ > 1 else 0

        def refit(
            means: np.ndarray, counts: np.ndarray, held: np.ndarray
        ) -> np.ndarray:
            rest = energy - energy_of(held, responses)
            gains = learn_gains(means, counts, rest, responses, p_value, n_slow)
            return np.array(
                [apply_gains(mean, gains, responses, self.baseline_) for mean in means]
            )

        self.gains_ = np.ones((len(varies), *responses.shape))
        if varies.any():
            sums, counts = condition_sums(trials, labels, labels.max() + 1)
            means = sums / counts[:, None, None]
            self.gains_[varies] = learn_gains(
                means, counts, energy, responses, p_value, n_slow
            )
            self.p_value_ = any_response(p_value, trials, labels, responses)
        return refit

    def _n_slow(self) -> int:
        """Count the bands that end at the edge nearest to `SLOW_EDGE`, or below it."""
        return int(np.sum(self._band_edges()[:-1] < SLOW_EDGE / math.sqrt(2)))

    def _warn_of_doubts(self) -> None:
        if self.alpha_ is None and self.n_trials_ < FEWEST_TO_TEST:
            warn(
                f"{self.n_trials_} trials are too few to tell a response from noise, "
                "so any peak may be noise, and the gains are the same at all times. "
                f"Use at least {FEWEST_TO_TEST} trials."
            )
        elif self.p_value_ > _SIGNIFICANT:
            warn(
                f"No response stands out from the noise of these {self.n_trials_} "
                f"trials (p = {self.p_value_:.2f}), so whatever is left may be noise. "
                "Use more trials, and check the events."
            )
        elif self.amplitude_kept_ < _LEAST_KEPT or (
            math.isnan(self.amplitude_kept_) and not math.isnan(self.p_value_)
        ):
            warn(f"{self._brain_effect()} Measure amplitudes on the plain average.")

    def _depends_on_rate(self) -> bool:
        return self.alpha_ is None or _is_auto(self.level)

    def _check_compatible(self, recording: Recording) -> None:
        super()._check_compatible(recording)
        if self.alpha_ is not None:
            return
        remedy = "Cut the trials alike, or fit again."
        if (n_times := recording.segments[0][1]) != self.gains_.shape[2]:
            raise ValueError(
                f"The gains were learnt on trials of {self.gains_.shape[2]} samples, "
                f"but these have {n_times}. {remedy}"
            )
        tmin = _tmin(recording)
        if tmin is None or self.tmin_ is None:
            return
        if abs(tmin - self.tmin_) > 0.5 / self.sfreq_:
            raise ValueError(
                f"The gains were learnt on trials that start at {self.tmin_:g} s, but "
                f"these start at {tmin:g} s. {remedy}"
            )

    def _clean(self, recording: Recording) -> Blocks:
        rows = recording.rows(self.ch_names_)
        if self.alpha_ is None:
            responses = band_responses(self.wavelet, self.level_, self.gains_.shape[2])
            if len(recording.segments) > 1:
                warn(
                    "Trials shrunk with gains learnt from themselves are no longer "
                    "independent. Their average is sound, but do not test them "
                    "against zero or the baseline, nor cross-validate on them."
                )
        for start, stop in recording.segments:
            trial = recording.read(rows, start, stop)
            whole = np.array(bridged(trial))  # PyWavelets wants it writable
            if self.alpha_ is None:
                shrunk = apply_gains(whole, self.gains_, responses, self.baseline_)
            else:
                shrunk = shrink_details(whole, self.alpha_, self.wavelet, self.level_)
            yield start, np.where(np.isfinite(trial), shrunk, trial)

    def _summary(self) -> str:
        channels = counted(len(self.ch_names_), "channel")
        if self.alpha_ is None:
            text = f"gains for {channels} learnt from {self.n_trials_} trials"
            if self.n_conditions_ > 1:
                text += f" of {self.n_conditions_} conditions"
        else:
            edge = self._band_edges()[1]
            text = f"details above {edge:.3g} Hz times {self.alpha_:g} in {channels}"
        if not self._knows_amplitude():
            return text
        return f"{text}, about {_percent(self.amplitude_kept_)} % of the amplitude kept"

    def _knows_amplitude(self) -> bool:
        """Tell whether the likely range is narrow enough to name one figure."""
        return bool(np.ptp(self.amplitude_kept_range_) < _WIDEST_RANGE)

    def _finding(self) -> str:
        if self.alpha_ is not None:
            return "Nothing was looked for: a fixed alpha is a low-pass filter."
        if math.isnan(self.p_value_):
            return "These trials cannot show whether there is a response."
        found = "A" if self.p_value_ <= _SIGNIFICANT else "No"
        return f"{found} response stands out from the noise (p = {self.p_value_:.3f})."

    def _brain_effect(self) -> str:
        if math.isnan(self.amplitude_kept_):
            return (
                "How much of the response is lost cannot be estimated from these "
                "data; it may be much."
            )
        low, high = map(_percent, self.amplitude_kept_range_)
        if not self._knows_amplitude():
            return (
                f"Anything from {low} to {high} % of the response's amplitude may be "
                "kept: these trials are too few or too noisy to tell."
            )
        return (
            f"About {_percent(self.amplitude_kept_)} % of the response's amplitude is "
            f"kept (likely {low} to {high} %), judged on held-out trials; weak waves "
            "lose more than strong ones."
        )

    def _remarks(self) -> list[str]:
        if self.alpha_ is not None:
            return []
        if self.n_conditions_ == 1:
            return ["Conditions that are to be compared must be fitted together."]
        return [
            "All conditions get the same gains. To keep their differences, these are "
            f"at least {SLOW_FLOOR} in the bands below "
            f"{self._band_edges()[self._n_slow()]:.1f} Hz."
        ]

    def _band_edges(self) -> np.ndarray:
        return np.r_[0, self.sfreq_ / 2.0 ** np.arange(self.level_ + 1, 0, -1)]

    def _band_labels(self) -> list[str]:
        edges = [f"{edge:.{0 if edge >= 10 else 1}f}" for edge in self._band_edges()]
        edges = [edge.removesuffix(".0") for edge in edges]
        return [f"{low}-{high}" for low, high in zip(edges, edges[1:], strict=False)]

    def _table(self) -> list[dict[str, Any]]:
        gains = self.gains_ if self.alpha_ is not None else self.gains_.swapaxes(0, 1)
        return [
            {
                "band (Hz)": label,
                "mean gain": round(float(np.mean(band)), 3),
                "largest gain": round(float(np.max(band)), 3),
            }
            for label, band in zip(self._band_labels(), gains, strict=True)
        ]

    def plot(self, *, show: bool = True) -> Figure:
        """Plot the gains by band and, if they were learnt, by time.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : Figure
            Learnt gains are averaged over the channels.
        """
        self._check_fitted()
        figure, axes = subplots(figsize=(7, 3.6))
        bands = np.arange(self.level_ + 1)
        if self.alpha_ is None:
            times = (self.tmin_ or 0) + np.arange(self.gains_.shape[2]) / self.sfreq_
            mesh = axes.pcolormesh(
                times, bands, self.gains_.mean(axis=0), vmin=0, vmax=1, rasterized=True
            )
            figure.colorbar(mesh, label="Gain, mean over channels")
            axes.set_xlabel("Time (s)")
        else:
            axes.bar_label(axes.barh(bands, self.gains_), padding=3)
            axes.set(xlabel="Gain", xlim=(0, 1.08))
        axes.set_yticks(bands, self._band_labels())
        title = self._summary().replace(", about", ",\nabout")
        axes.set(ylabel="Band (Hz)", title=title[0].upper() + title[1:])
        return finish(figure, show)


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _tmin(recording: Recording) -> float | None:
    inst = recording.inst
    return None if isinstance(inst, np.ndarray) else float(inst.times[0])


def _percent(share: float) -> int:
    return round(100 * share)


def _standardised(trials: np.ndarray, baseline: Span) -> tuple[np.ndarray, np.ndarray]:
    """Subtract the baselines and scale each channel by its noise, in place.

    Returns the channels whose trials differ, and which these are.
    """
    varies = np.zeros(trials.shape[1], dtype=bool)
    for row, channel in enumerate(trials.swapaxes(0, 1) if len(trials) > 1 else ()):
        size = np.abs(channel).max()
        channel -= offsets(channel, baseline)
        noise = np.sqrt(channel.var(axis=0).mean())
        if noise > _ROUNDING * size:
            channel /= noise
            varies[row] = True
    return (trials if varies.all() else trials[:, varies]), varies
