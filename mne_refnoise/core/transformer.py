"""The contract that every transformer keeps."""

from __future__ import annotations

import math
from copy import deepcopy
from typing import Any, ClassVar, Self

import mne
import numpy as np
from sklearn.base import TransformerMixin

from . import mne_private
from .channels import compensation_grade
from .checks import check_memory
from .messages import Verbose, add_note, log, log_level, warn
from .model import Model
from .recording import Inst, Recording, as_slice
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
    """

    _fitted: ClassVar[tuple[str, ...]] = ("ch_names_", "sfreq_", "grade_")
    _kinds: ClassVar[tuple[str, ...]] = ("Raw", "Epochs", "Evoked")

    info: mne.Info | None
    verbose: Verbose
    ch_names_: list[str]

    def _fit(self, recording: Recording) -> None:
        """Check the parameters, and set ``ch_names_`` and the other results."""
        raise NotImplementedError

    def _clean(self, recording: Recording) -> Blocks:
        """Yield (first sample, new data of ``ch_names_``), in order and gapless.

        A block lies within one epoch. The recording does not change meanwhile.
        """
        raise NotImplementedError

    def _depends_on_rate(self) -> bool:
        """Tell whether the fit holds at its own sampling rate only."""
        return True

    def _check_compatible(self, recording: Recording) -> None:
        """Refuse data that the fit does not hold for."""
        recording.rows(self.ch_names_)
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

    def _note(self) -> str:
        """Return the line for ``info["description"]``."""
        return f"{self._call()}: {self._summary()}"

    def _open(self, inst: Inst) -> Recording:
        recording = Recording(inst, self.info)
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
            If False, load `inst` and change it. After an error it is as before.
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
        self._check_compatible(recording)
        rows = as_slice(recording.rows(self.ch_names_))
        if recording.data is None:
            check_memory(
                8 * recording.n_times * recording.info["nchan"],
                "Loading this recording",
                "Use write_recording(model.stream(raw), fname) instead.",
            )
            result = inst.copy().load_data()
            data = mne_private.samples(result)
        else:
            data = _copy_of_other_rows(recording.data, rows)
            data = data if recording.kind == "Epochs" else data[0]
            result = data
            if copy and not is_array:
                result = mne_private.copy_around(recording.inst, data)
        recording.output = epochs = data if data.ndim == 3 else data[np.newaxis]
        for start, block in self._clean(recording):
            epoch, first = divmod(start, epochs.shape[2])
            epochs[epoch][rows, first : first + block.shape[1]] = block
        self._check_baseline(recording, rows)
        if not copy:
            result = inst if is_array or inst.preload else inst.load_data()
            target = inst if is_array else mne_private.samples(inst)
            target[..., rows, :] = data[..., rows, :]
        if not is_array:
            add_note(result.info, self._note())
        log(f"Applied {self._call()}")
        return result

    def _check_baseline(self, recording: Recording, rows: np.ndarray | slice) -> None:
        """Warn, as ``ICA.apply`` does, if a baseline correction no longer holds."""
        baseline = getattr(recording.inst, "baseline", None)
        if baseline is None or recording.data is None or recording.output is None:
            return
        times = recording.inst.times
        before, after = recording.data[:20, rows], recording.output[:20, rows]
        within = (times >= baseline[0]) & (times <= baseline[1])
        if not within.any() or not np.isfinite(after).all():
            return
        shifts = (after - before)[..., within].mean(axis=-1)
        if np.any(np.abs(shifts).mean(axis=0) > 0.3 * after.std(axis=-1).mean(axis=0)):
            warn(
                f"{type(self).__name__} has shifted the baseline. Call "
                "apply_baseline(inst.baseline) on the result, or clean the continuous "
                "data first."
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
        self._check_compatible(recording)
        frozen = deepcopy(self)  # a later fit must not change the result
        reader = BlockReader(
            recording, recording.rows(self.ch_names_), frozen._clean, progress
        )
        result = mne_private.ComputedRaw(raw, reader)
        add_note(result.info, self._note())
        return result


def _copy_of_other_rows(data: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    """Copy an array, but for the rows that are about to be written anyway."""
    result = np.empty(data.shape)
    others = np.delete(np.arange(data.shape[1]), rows)
    result[:, others] = data[:, others]
    return result
