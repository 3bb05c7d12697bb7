"""The contract that every transformer keeps."""

from __future__ import annotations

import math
from copy import deepcopy
from typing import Any, ClassVar, Self

import mne
import numpy as np
from sklearn.base import TransformerMixin

from . import mne_private
from .baseline import baseline_levels, warn_if_shifted
from .channels import Picks, compensation_grade
from .checks import check_memory
from .cleaned_output import CleanedOutput, parked
from .eeg_reference import EegReference
from .fit_conditions import FitConditions
from .messages import Verbose, log, log_level
from .model import Model
from .projection import Projection
from .provenance import add_mark, add_note
from .recording import Inst, Recording
from .streaming import BlockReader, Blocks


# set_output would wrap transform in a frame that warnings then point at.
class Transformer(TransformerMixin, Model, auto_wrap_output_keys=None):  # type: ignore[call-arg]
    """Base of all methods that take data in and give the same kind of data out.

    A subclass stores its parameters, with ``info`` and ``verbose``, extends
    ``_fitted``, and writes ``_fit``, ``_clean``, ``_summary`` and ``plot``.

    Attributes
    ----------
    ch_names_ : list of str
        The channels that are changed.
    sfreq_ : float
        The sampling rate at the fit.
    grade_ : int
        The compensation grade at the fit.
    fit_conditions_ : FitConditions
        The projectors, the EEG reference and the other channels at the fit.
    """

    _fitted: ClassVar[tuple[str, ...]] = (
        *("ch_names_", "sfreq_", "grade_", "fit_conditions_"),
    )
    _records: ClassVar[tuple[type, ...]] = (FitConditions, Projection, EegReference)
    _kinds: ClassVar[tuple[str, ...]] = ("Raw", "Epochs", "Evoked")
    # Whether `_clean` allows for projectors that were applied after the fit.
    _follows_projectors: ClassVar[bool] = False
    # Whether a shifted baseline is a side effect to warn of.
    _watches_baseline: ClassVar[bool] = True
    # Whether it brings the data nearer to the lead fields, rather than altering those.
    _restores_fields: ClassVar[bool] = False

    picks: Picks
    info: mne.Info | None
    verbose: Verbose
    ch_names_: list[str]

    @classmethod
    def _from_format_1(cls, params: dict[str, Any], fitted: dict[str, Any]) -> None:
        projection = None
        if (descriptions := fitted.get("projectors_")) is not None:
            projection = (
                Projection(descriptions, [], None)
                if descriptions
                else Projection.none()
            )
        fitted["fit_conditions_"] = FitConditions(projection, None, None)

    def _fit(self, recording: Recording) -> None:
        """Check the parameters, and set ``ch_names_`` and the other results."""
        raise NotImplementedError

    def _clean(self, recording: Recording) -> Blocks:
        """Yield (first sample, new data of ``ch_names_``), in order and gapless.

        A block lies within one epoch. The recording does not change meanwhile.
        """
        raise NotImplementedError

    def _clean_into(self, recording: Recording, output: CleanedOutput) -> None:
        """Clean into memory; a method can spare a copy by ``output.room_for``."""
        output.fill(self._clean(recording))

    def _input_names(self) -> list[str]:
        """Return the channels that `_clean` reads."""
        return self.ch_names_

    def _conditions_of_fit(self, recording: Recording) -> FitConditions:
        """Record what the fit holds for."""
        return FitConditions.of(recording, self.ch_names_, self._input_names())

    def _mark(self) -> str | None:
        """Return a word for the processing history, if a later step must know."""
        return None

    def _depends_on_rate(self) -> bool:
        """Tell whether the fit holds at its own sampling rate only."""
        return True

    def _check_compatible(self, recording: Recording) -> None:
        """Refuse data that the fit does not hold for."""
        recording.rows(self._input_names())
        same_rate = math.isclose(recording.sfreq, self.sfreq_, rel_tol=1e-6)
        if self._depends_on_rate() and not same_rate:
            raise ValueError(
                f"The model was fitted at a sampling rate of {self.sfreq_:g} Hz, but "
                f"the data are at {recording.sfreq:g} Hz. Resample them, or fit again."
            )
        if (grade := compensation_grade(recording.info)) != self.grade_:
            raise ValueError(
                f"The model was fitted at compensation grade {self.grade_}, but the "
                f"data are at grade {grade}. Call apply_gradient_compensation"
                f"({self.grade_}) on them, or fit again."
            )
        self.fit_conditions_.check(
            recording,
            self._input_names(),
            self.ch_names_ if self._follows_projectors else [],
        )

    def _admit(self, recording: Recording) -> list[str]:
        """Check data to clean, and return the channels to mark as bad in the result."""
        self._check_compatible(recording)
        return self.fit_conditions_.uncleaned(recording, self.ch_names_, self.picks)

    def _note(self) -> str:
        """Return the line for ``info["description"]``."""
        return f"{self._call()}: {self._summary()}"

    def _open(self, inst: Inst) -> Recording:
        recording = Recording(inst, self.info, dropouts=True)
        if recording.kind not in self._kinds:
            raise TypeError(
                f"{type(self).__name__} works on {' or '.join(self._kinds)}, "
                f"not on {recording.kind}."
            )
        return recording

    def _log_level(self, verbose: Verbose) -> Any:
        return log_level(self.verbose if verbose is None else verbose)

    def fit(self, X: Inst, y: Any = None, *, verbose: Verbose = None) -> Self:
        """Learn from data, leaving out BAD spans and bad channels.

        Parameters
        ----------
        X : Raw | Epochs | Evoked | ndarray
            The data, which are not changed. A Raw that is not preloaded is read
            in chunks. An array needs ``info`` and has the shape
            (n_epochs, n_channels, n_times) or (n_channels, n_times).
        y : None
            Ignored; there for scikit-learn.
        verbose : bool | str | int | None
            MNE's log level for this call.

        Returns
        -------
        self : transformer
            The fitted model.
        """
        with self._log_level(verbose):
            self._fit_to(X)
        return self

    def _fit_to(self, inst: Inst) -> Recording:
        self._forget()
        recording = self._open(inst)
        self.sfreq_ = recording.sfreq
        self.grade_ = compensation_grade(recording.info)
        try:
            self._fit(recording)
            self.fit_conditions_ = self._conditions_of_fit(recording)
        except BaseException:
            self._forget()
            raise
        log(f"Fitted {self._call()}: {self._summary()}")
        return recording

    def transform(self, X: Inst, *, verbose: Verbose = None) -> Inst:
        """Return a cleaned copy of the data.

        Parameters
        ----------
        X : Raw | Epochs | Evoked | ndarray
            The data, which are not changed. Channels are matched by name.
        verbose : bool | str | int | None
            MNE's log level for this call.

        Returns
        -------
        cleaned : Raw | Epochs | Evoked | ndarray
            Of the same kind as `X`, and in memory.
        """
        return self.apply(X, verbose=verbose)

    def fit_transform(self, X: Inst, y: Any = None, *, verbose: Verbose = None) -> Inst:
        """Call `fit` and then `transform` on the same data."""
        with self._log_level(verbose):
            return self._apply_to(X, self._fit_to(X), copy=True)

    def apply(self, inst: Inst, copy: bool = True, *, verbose: Verbose = None) -> Inst:
        """Clean data, on a copy or in place.

        Parameters
        ----------
        inst : Raw | Epochs | Evoked | ndarray
            The data. Channels are matched by name.
        copy : bool
            If False, load `inst` and change it. After an error it is as before,
            because the cleaned samples wait in a temporary file until all are done.
        verbose : bool | str | int | None
            MNE's log level for this call.

        Returns
        -------
        cleaned : Raw | Epochs | Evoked | ndarray
            The copy, or `inst` itself.
        """
        self._check_fitted()
        with self._log_level(verbose):
            return self._apply_to(inst, self._open(inst), copy)

    def _apply_to(self, inst: Inst, recording: Recording, copy: bool) -> Inst:
        is_array = isinstance(inst, np.ndarray)
        if is_array and not copy and inst.dtype.kind != "f":
            raise TypeError("copy=False needs an array of floats. Use copy=True.")
        uncleaned = self._admit(recording)
        rows = recording.rows(self.ch_names_)
        if recording.data is None:
            check_memory(
                8 * recording.n_times * recording.info["nchan"],
                "Loading this recording",
                "Use write_recording(model.stream(raw), fname) instead.",
            )
        levels = baseline_levels(recording, rows) if self._watches_baseline else None
        if copy:
            result, data = _copy_to_fill(recording, rows)
            self._clean_into(recording, CleanedOutput(data, rows))
        else:
            blocks = parked(self._clean(recording))
            result = inst if is_array or inst.preload else inst.load_data()
            data = inst if is_array else mne_private.samples(inst)
            CleanedOutput(data, rows).fill(blocks)
        if not is_array:
            self._sign(result.info, uncleaned)
        if levels is not None:
            warn_if_shifted(levels, Recording(result), rows, type(self).__name__)
        log(f"Applied {self._call()}")
        return result

    def _sign(self, info: mne.Info, uncleaned: list[str]) -> None:
        """Tell a result's Info what was done."""
        add_note(info, self._note())
        if mark := self._mark():
            add_mark(info, mark)
        if uncleaned:
            info["bads"] = [*info["bads"], *uncleaned]

    def spatial_filter(
        self, band: tuple[float | None, float | None] | None = None
    ) -> tuple[np.ndarray, list[str]]:
        """Return what the cleaning does to a field pattern, such as a lead field.

        Parameters
        ----------
        band : (float | None, float | None) | None
            In hertz. A method that depends on frequency is averaged over this
            band; None is the band of most brain activity, 1 to 45 Hz.

        Returns
        -------
        matrix : ndarray, shape (n_channels, n_inputs)
            Takes a field at the inputs to the cleaned field at ``ch_names_``.
        input_names : list of str
            The channels that the method reads, with its references.
        """
        raise TypeError(
            f"{type(self).__name__} changes with time, so no single matrix tells "
            "what it does to a field."
        )

    def stream(self, raw: mne.io.BaseRaw, *, progress: bool = False) -> mne.io.BaseRaw:
        """Return a cleaned Raw whose samples are computed as they are read.

        Pass it to :func:`~mne_refnoise.write_recording` to clean a recording of
        any length from disk to disk. The samples equal those of `transform`.

        Parameters
        ----------
        raw : Raw
            The data, usually not preloaded. Leave them as they are while the
            result is in use.
        progress : bool
            Whether to show a progress bar while the result is read.

        Returns
        -------
        cleaned : Raw
            Not preloaded. Read it from start to end: a step back starts again.
        """
        self._check_fitted()
        if not isinstance(raw, mne.io.BaseRaw):
            raise TypeError("stream() takes a Raw. Use transform() for other data.")
        recording = self._open(raw)
        uncleaned = self._admit(recording)
        frozen = deepcopy(self)  # a later fit must not change the result
        reader = BlockReader(
            recording, recording.rows(self.ch_names_), frozen._clean, progress
        )
        result = mne_private.ComputedRaw(raw, reader)
        self._sign(result.info, uncleaned)
        return result


def _copy_to_fill(recording: Recording, rows: np.ndarray) -> tuple[Inst, np.ndarray]:
    """Copy the data, but for rows that are about to be written; give its samples."""
    if recording.data is None:
        result = recording.inst.copy().load_data()
        return result, mne_private.samples(result)
    data = np.empty(recording.data.shape)
    others = np.delete(np.arange(recording.info["nchan"]), rows)
    data[:, others] = recording.data[:, others]
    data = data if recording.kind == "Epochs" else data[0]
    if isinstance(recording.inst, np.ndarray):
        return data, data
    return mne_private.copy_around(recording.inst, data), data
