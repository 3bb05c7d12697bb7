"""Equal gains for all channels, from a recording of one calibration signal."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import mne
import numpy as np

from ...core.channels import Picks
from ...core.checks import check_band, check_number, check_option
from ...core.electrodes import eeg_names
from ...core.figures import finish
from ...core.fit_conditions import FitConditions
from ...core.messages import Verbose, counted, listed, warn
from ...core.model_checks import Shape
from ...core.projection import Projection
from ...core.recording import Recording
from ...core.spans import Span
from ...core.streaming import Blocks
from ...core.transformer import Transformer
from ...io.sources import applied_marks
from . import faults
from .frequency import FEWEST_CYCLES, NoCommonSignal, find_frequency
from .levels import Signal, measure_band, measure_tone
from .plausibility import check_line
from .plot import plot_gains
from .samples import read_blocks, read_sample
from .waveform import WAVEFORMS, is_overtone, name_waveform, read_waveform

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOSTLY = 0.8  # of the recording; a start and an end may be lost without a word
_PASSBAND = 3.0  # at this factor from its corner, a first-order filter takes 5 %
# Files often state no filter. The usual time constant of 0.3 s matters below 1.6 Hz,
# and one of 0.1 s below 5 Hz.
_SLOW = 5.0
# An amplifier's typical gain is seldom off by the first, and hardly ever by the second.
_UNUSUAL, _UNLIKELY = 0.05, 0.15
# A factor. A triangle that a high-pass filter has turned into a square is off by more.
_ABSURD = 3.0


class GainCalibration(Transformer):
    """Measure each channel's gain on a calibration recording, and correct others.

    One source feeds all channels. Its amplitude at the fundamental frequency gives
    each channel's gain, whatever the channel's offset and delay.

    Parameters
    ----------
    freq : float | tuple of float | None
        The signal's frequency in hertz, to within 2 %; or a band (low, high) for a
        signal of any kind, such as noise or a sweep. None finds the frequency,
        passing over mains hum.
    amplitude : float | None
        Half the signal's peak-to-peak height, in the data's unit (volts or tesla);
        of noise or a sweep, the rms in the band times the root of 2. None makes the
        gains relative to the median channel of the same unit, dead and clipped
        ones aside.
    waveform : "auto" | "sine" | "square" | "triangle" | "sawtooth"
        The shape that `amplitude` refers to. ``"auto"`` reads it off the
        harmonics; name it if a low-pass filter has rounded it. The sag that a
        high-pass filter gives a square wave is allowed for.
    max_ratio : float
        A gain within this factor of the median never counts as outlying.
    picks : str | list | slice | None
        The channels to treat. None means the good EEG and MEG channels.
    info : Info | None
        Describes arrays.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    gains_ : ndarray, shape (n_channels,)
        The measured gains of ``ch_names_``, never negative. The correction divides
        by them, but for the flagged channels.
    flags_ : dict
        For each faulty channel's name, its faults: ``"dead"``, ``"clipped"``,
        ``"inverted"`` or ``"outlying"``. These channels are left as they are.
    uncertainties_ : ndarray, shape (n_channels,)
        The standard errors of the gains, from the noise near the signal.
    delays_ : ndarray, shape (n_channels,)
        Seconds after the median channel. They are reported, not corrected.
    nominal_gains_ : ndarray, shape (n_channels,)
        ``cal * range`` from the measurement info, which MNE has applied already.
    freq_ : float
        The fundamental frequency, or the centre of the power in a band.
    waveform_ : str
        One of the named shapes, ``"rectangular"``, ``"other"`` or ``"broadband"``.

    See Also
    --------
    mne_refnoise.simulation.simulate_calibration : A recording with known gains.

    Notes
    -----
    Calibrate before re-referencing or projecting, which mix the channels.

    References
    ----------
    A Korean conference paper on correcting the gains of a multichannel EEG system
    from its spectrum. The text that we have bears no title, authors or year.

    Examples
    --------
    >>> import mne_refnoise as rn
    >>> truth = rn.simulation.simulate_calibration(ch_names=3, gains=[0.9, 1, 1.2])
    >>> model = rn.GainCalibration(verbose=False).fit(truth.raw)
    >>> model.gains_.round(1).tolist()
    [0.9, 1.0, 1.2]
    >>> corrected = model.transform(truth.raw)
    """

    _fitted = (
        *Transformer._fitted,
        *("gains_", "flags_", "uncertainties_", "delays_", "nominal_gains_"),
        *("freq_", "waveform_"),
    )
    _restores_fields = True
    _may_be_nonfinite = ("delays_", "uncertainties_")

    def __init__(
        self,
        *,
        freq: float | tuple[float, float] | None = None,
        amplitude: float | None = None,
        waveform: str = "auto",
        max_ratio: float = 1.5,
        picks: Picks = None,
        info: mne.Info | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.freq = freq
        self.amplitude = amplitude
        self.waveform = waveform
        self.max_ratio = max_ratio
        self.picks = picks
        self.info = info
        self.verbose = verbose

    def _fit(self, recording: Recording) -> None:
        near = self._check_parameters()
        names = eeg_names(recording.info, self.picks, meg=True)
        self.ch_names_, good = recording.usable(names)
        rows = recording.rows(self.ch_names_)
        channels = [recording.info["chs"][row] for row in rows]
        units = np.array([channel["unit"] for channel in channels])
        if self.amplitude is not None and len(set(units)) > 1:
            raise ValueError(
                "One amplitude cannot hold for channels of different units. Use picks "
                "to calibrate one type at a time."
            )
        pieces = read_sample(recording, rows, good)
        try:
            signal = self._measure(recording, good, pieces, units, near)
            self.freq_ = signal.freq
            if (name := self.waveform) == "auto":
                name = name_waveform(signal, self.sfreq_)
            clipped = faults.find_clipped(pieces, signal.dead, name == "square")
            measured = ~(signal.dead | clipped)
            sound = self._flag(signal, clipped, units)
            wave = read_waveform(signal, pieces[0, sound], self.sfreq_, name)
            if signal.harmonics:
                chosen = (
                    pieces[:, measured],
                    signal.amplitudes[measured],
                    units[measured],
                )
                check_line(*chosen, signal.freq, self.sfreq_, wave.name, bool(near))
        except NoCommonSignal as error:
            raise ValueError(
                f"The recording has no common calibration signal: {error}. Fit on one "
                "in which a single source feeds all channels, and use picks if only "
                "some are connected, or give freq as a band for a noise or a sweep."
            ) from None

        factors, errors = np.full(len(rows), np.median(wave.factors)), 0.0 * rows
        factors[sound], errors[sound] = wave.factors, wave.errors
        heights = signal.amplitudes / factors
        scale = self.amplitude or faults.unit_medians(heights, units, measured)
        self.gains_, self.waveform_ = heights / scale, wave.name
        self.uncertainties_ = np.maximum(signal.errors / factors, errors * heights)
        self.uncertainties_ /= scale
        delays = signal.delays - np.median(signal.delays[measured])
        self.delays_ = np.where(signal.dead, np.nan, delays)
        self.nominal_gains_ = np.array([ch["cal"] * ch["range"] for ch in channels])
        if self.amplitude is not None:
            is_distorted = wave.is_distorted or (
                near is None and is_overtone(pieces[0, sound], self.freq_ / self.sfreq_)
            )
            typical = np.median(self.gains_[measured])
            self._check_absolute_gain(typical, is_distorted, recording.info)
        if signal.share_used < _MOSTLY:
            warn(
                f"The signal is steady in only {signal.share_used:.0%} of the "
                "recording, which is what was used. Crop it to the calibration."
            )
        self._warn_of_inputs(recording.info)

    def _check_parameters(self) -> float | tuple[float, float] | None:
        """Refuse absurd parameters, and return `freq` in plain numbers."""
        if self.amplitude is not None:
            check_number("amplitude", self.amplitude, above=0)
        check_option("waveform", self.waveform, ("auto", *WAVEFORMS))
        check_number("max_ratio", self.max_ratio, above=1)
        if self.freq is None:
            return None
        if isinstance(self.freq, tuple | list | np.ndarray):
            return check_band("freq", self.freq, self.sfreq_)
        highest = 0.49 * self.sfreq_
        return check_number("freq", self.freq, above=0, at_most=highest, unit="Hz")

    def _measure(
        self,
        recording: Recording,
        good: list[Span],
        pieces: np.ndarray,
        units: np.ndarray,
        near: float | tuple[float, float] | None,
    ) -> Signal:
        """Find the signal, and measure it in each channel."""
        varies = np.ptp(pieces, axis=2).any(axis=0)
        if not varies.any():
            raise NoCommonSignal("the channels are flat")
        seconds = pieces.shape[2] / self.sfreq_
        if isinstance(near, float) and seconds * near < FEWEST_CYCLES:
            raise ValueError(
                f"A stretch of {seconds:.3g} s holds fewer than {FEWEST_CYCLES} cycles "
                f"at freq={near:g} Hz. Check freq, or record for longer."
            )
        try:
            freq = find_frequency(pieces[:, varies], self.sfreq_, near)
        except NoCommonSignal:
            if not isinstance(near, tuple):
                raise
            return measure_band(pieces, near, self.sfreq_, units)
        rows = recording.rows(self.ch_names_)
        blocks = read_blocks(recording, rows, good, self.sfreq_ / freq)
        return measure_tone(blocks, freq, self.sfreq_, units)

    def _flag(
        self, signal: Signal, clipped: np.ndarray, units: np.ndarray
    ) -> np.ndarray:
        """Set ``flags_``, and return the channels that show the signal as it is."""
        dead, inverted = signal.dead, signal.inverted & ~signal.dead
        sound = ~(dead | clipped | inverted)
        if not sound.any():
            raise ValueError(
                "Every channel that carries the calibration signal is clipped or "
                "inverted. Record it again at a lower amplitude."
            )
        outlying = faults.find_outlying(signal.amplitudes, sound, units, self.max_ratio)
        masks = dict(dead=dead, clipped=clipped, inverted=inverted)
        masks["outlying"] = outlying & ~dead
        self.flags_ = {
            name: found
            for row, name in enumerate(self.ch_names_)
            if (found := [fault for fault, mask in masks.items() if mask[row]])
        }
        return sound

    def _check_absolute_gain(
        self, gain: float, is_distorted: bool, info: mne.Info
    ) -> None:
        """Speak up if the typical gain may be the work of filters, or of a slip."""
        freq, found = self.freq_, f"The gains are near {gain:.3g}"
        may_be_filtered = freq < max(_SLOW, _PASSBAND * info["highpass"]) or (
            info["lowpass"] < min(self.sfreq_ / 2, _PASSBAND * freq)
        )
        least = 1 - (_UNUSUAL if may_be_filtered else _UNLIKELY)
        doubt = (
            f"{found}, but the signal at {freq:.4g} Hz may be too distorted by filters "
            "to tell its height. Record it with a wider band, name its waveform, or "
            "leave out amplitude for relative gains."
        )
        # An unknown shape cannot show what the filters did to its peaks.
        if abs(gain - 1) > _UNUSUAL and (is_distorted or self.waveform_ == "other"):
            raise ValueError(doubt)
        if is_distorted:
            warn(doubt)
        elif not 1 / _ABSURD <= gain <= _ABSURD:
            warn(
                f"{found}, so the waveform, or the file's unit or amplitude is wrong. "
                "Give amplitude in volts or tesla, such as 50e-6 for 50 uV."
            )
        elif gain < least and self.waveform_ not in ("square", "rectangular"):
            warn(
                f"{found} at {freq:.4g} Hz, where a high-pass or low-pass filter may "
                "take that much. Calibrate with a slow square wave, which shows the "
                "filters, or leave out amplitude."
            )
        elif (self.waveform, self.waveform_) == ("auto", "sine") and (
            1 + _UNLIKELY < gain < (1 + _UNLIKELY) * WAVEFORMS["square"][2]
        ):
            warn(
                f"{found}, as when a low-pass filter has rounded a square wave into a "
                "sine. Name the waveform."
            )

    def _warn_of_inputs(self, info: mne.Info) -> None:
        if self.flags_:
            named = (f"{name} ({', '.join(f)})" for name, f in self.flags_.items())
            warn(
                f"Not rescaling {listed(named, 12)}. Check these inputs, or mark them "
                "as bad."
            )
        is_projected = Projection.of(info, self.ch_names_).descriptions
        if info["custom_ref_applied"] or is_projected:
            warn(
                "The data were re-referenced or projected, which mixes channels of "
                "different gains. Calibrate before that step."
            )

    def _conditions_of_fit(self, recording: Recording) -> FitConditions:
        # Gains are the amplifier's own; mixed channels get a warning of their own.
        conditions = super()._conditions_of_fit(recording)
        return replace(conditions, projection=None, eeg_reference=None)

    def _mark(self) -> str:
        """Return a short text that identifies this correction."""
        gains = sorted(zip(self.ch_names_, self.gains_.tolist(), strict=True))
        return "gain#" + hashlib.sha256(repr(gains).encode()).hexdigest()[:8]

    def _note(self) -> str:
        return f"{super()._note()} [{self._mark()}]"

    def _depends_on_rate(self) -> bool:
        return False

    def _check_compatible(self, recording: Recording) -> None:
        super()._check_compatible(recording)
        info = recording.info
        if self._mark() in applied_marks(recording.inst, info):
            raise ValueError(
                "This calibration has already been applied to the data, and applying "
                "it twice would spoil the gains. Start from the original recording."
            )
        self._warn_of_inputs(info)

    def _divisors(self) -> np.ndarray:
        flagged = [name in self.flags_ for name in self.ch_names_]
        return np.where(flagged, 1.0, self.gains_)

    def _clean(self, recording: Recording) -> Blocks:
        rows, divisors = recording.rows(self.ch_names_), self._divisors()
        for start, block in recording.chunks(rows, recording.segments):
            yield start, block / divisors[:, np.newaxis]

    def spatial_filter(
        self, band: tuple[float | None, float | None] | None = None
    ) -> tuple[np.ndarray, list[str]]:
        """Return the correction as a diagonal matrix.

        Parameters
        ----------
        band : (float | None, float | None) | None
            Ignored: the correction is the same at all frequencies.

        Returns
        -------
        matrix : ndarray, shape (n_channels, n_channels)
            Takes a field as it was recorded to the corrected one.
        input_names : list of str
            The same as ``ch_names_``.
        """
        self._check_fitted()
        return np.diag(1 / self._divisors()), list(self.ch_names_)

    def _shapes(self) -> dict[str, Shape]:
        names = ("gains_", "uncertainties_", "delays_", "nominal_gains_")
        return dict.fromkeys(names, (len(self.ch_names_),))

    def _finding(self) -> str:
        return f"A {self._summary()}."

    def _remarks(self) -> list[str]:
        if self.amplitude is None or self.waveform_ not in ("sine", "other"):
            return []
        return ["This signal cannot show the filters, so the gains include their loss."]

    def _brain_effect(self) -> str:
        most = np.abs(1 / self._divisors() - 1).max()
        return f"Channels are rescaled by up to {most:.1%}; no waveform changes."

    def _summary(self) -> str:
        used = self.gains_[[name not in self.flags_ for name in self.ch_names_]]
        span = f" with gains {used.min():.4g} to {used.max():.4g}" if len(used) else ""
        shape = "periodic" if self.waveform_ == "other" else self.waveform_
        flagged = f", {len(self.flags_)} flagged" if self.flags_ else ""
        channels = counted(len(used), "channel")
        return f"{shape} signal at {self.freq_:.5g} Hz, {channels}{span}{flagged}"

    def table(self) -> list[dict[str, Any]]:
        """Return what was measured, ready for ``pandas.DataFrame``.

        Returns
        -------
        rows : list of dict
            For each channel: ``channel``, ``nominal_gain``, ``gain``,
            ``uncertainty``, ``delay`` (seconds) and ``flags``.
        """
        self._check_fitted()
        return [
            {
                "channel": name,
                "nominal_gain": float(self.nominal_gains_[row]),
                "gain": float(self.gains_[row]),
                "uncertainty": float(self.uncertainties_[row]),
                "delay": float(self.delays_[row]),
                "flags": ", ".join(self.flags_.get(name, ())),
            }
            for row, name in enumerate(self.ch_names_)
        ]

    def _table(self) -> list[dict[str, Any]]:
        return [
            {
                "channel": row["channel"],
                "nominal gain": f"{row['nominal_gain']:.4g}",
                "measured gain": f"{row['gain']:#.5g}",
                "uncertainty": f"{row['uncertainty']:.1e}",
                "delay (ms)": f"{1e3 * row['delay']:z.3f}".replace("nan", ""),
                "flags": row["flags"],
            }
            for row in self.table()
        ]

    def plot(self, *, show: bool = True) -> Figure:
        """Plot each channel's gain, with two standard errors, and its delay.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : Figure
            Flagged channels are marked, and do not set the scale.
        """
        self._check_fitted()
        return finish(plot_gains(self.table(), self._summary()), show)
