"""What the reference methods and their peers remove, and what they keep."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import mne
import numpy as np
from scipy.signal import welch

import mne_refnoise as rn
from mne_refnoise.core.spectra import decibels

from .measure import Row, public_data

Cleaner = Callable[[mne.io.BaseRaw], mne.io.BaseRaw]
_USUAL = ("drift", "mains", "vibration")
_CHANGING = (*_USUAL, "moving", "intermittent")
_REAL_FILES = {
    "KIT": ("MQKIT*.con", 50),
    "Ricoh": ("Example_RICOH*.con", 60),
    "Artemis": ("Artemis*.bin", 60),
    "CTF": ("ctf275*.fif", 50),
    "BTi": ("bti248*.fif", 50),
}


def _signal_rows(raw: mne.io.BaseRaw) -> np.ndarray:
    return mne.pick_types(raw.info, meg=True, ref_meg=False)


def _mne_regression(train: mne.io.BaseRaw) -> Cleaner:
    refs = mne.pick_types(train.info, meg=False, ref_meg=True)
    model = mne.preprocessing.EOGRegression(_signal_rows(train), "bads", refs, False)
    return model.fit(train.copy()).apply


def _on_femtotesla(clean: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Cleaner:
    def cleaner(raw: mne.io.BaseRaw) -> mne.io.BaseRaw:
        raw = raw.copy()
        rows, data = _signal_rows(raw), 1e15 * raw.get_data()
        raw[rows, :] = clean(data[rows], np.delete(data, rows, axis=0)) / 1e15
        return raw

    return cleaner


def _tspca(train: mne.io.BaseRaw) -> Cleaner:
    from meegkit.tspca import tsr

    # It keeps no weights, so it is fitted on what it cleans. Its shifts are made
    # causal, which advancing the references undoes.
    return _on_femtotesla(
        lambda signal, refs: tsr(signal.T, np.roll(refs, -10, 1).T, np.arange(21))[0].T
    )


def zapline(train: mne.io.BaseRaw) -> Cleaner:
    """Fit mne-denoise's ZapLine."""
    from mne_denoise.zapline import ZapLine

    sfreq, mains = train.info["sfreq"], train.info["line_freq"]
    model = ZapLine(sfreq, mains, n_select=6, verbose=False)
    model.fit(1e15 * train.get_data("mag"))
    return _on_femtotesla(lambda signal, refs: model.transform(signal))


def hfc(train: mne.io.BaseRaw, order: int = 1) -> Cleaner:
    """Set up MNE's HFC; a small cap has no dimensions to spare for more orders."""
    projs = mne.preprocessing.compute_proj_hfc(train.info, order, _signal_rows(train))
    return lambda raw: raw.copy().add_proj(projs).apply_proj()


def _ours(model: Any) -> Callable[[mne.io.BaseRaw], Cleaner]:
    return lambda train: model.fit(train).transform


_OUR_METHODS = {
    "AutoDenoiser": _ours(rn.AutoDenoiser()),
    "FDAF": _ours(rn.FDAF()),
    "FDAF, block=8": _ours(rn.FDAF(block=8)),
    "regression, 21 lags": _ours(rn.ReferenceRegression(lags=0.02)),
    "regression, window=4": _ours(rn.ReferenceRegression(window=4)),
    "regression": _ours(rn.ReferenceRegression()),
    "gradiometer": _ours(rn.SyntheticGradiometer()),
}
_PEERS = {
    "MNE EOGRegression": _mne_regression,
    "MNE HFC": hfc,
    "meegkit tsr, 21 lags": _tspca,
    "mne-denoise ZapLine": zapline,
}


class _Room:
    """90 s of DROS-37: fit on the first 60 s, and judge on the rest."""

    def __init__(self, interference: tuple[str, ...], seed: int = 0) -> None:
        simulation = rn.simulation.simulate_room(
            90, interference=interference, room=seed, seed=seed
        )
        n_signal = len(_signal_rows(simulation.raw))
        self.train = simulation.raw.copy().crop(0, 60, include_tmax=False)
        self.test = simulation.raw.copy().crop(60)
        self.truth = simulation.truth[:n_signal, 30000:]
        self.evoked = simulation.parts["evoked"][:, 30000:]

    def scores(self, cleaner: Cleaner) -> dict[str, float]:
        """Measure what is left, the worst band, the mains, and the evoked field."""
        cleaned = cleaner(self.test)
        after, before = cleaned.get_data("mag"), self.test.get_data("mag")
        freqs, psd = welch(np.array([after, before, self.truth]), 500, nperseg=1000)

        def power(low: float, high: float) -> np.ndarray:
            return psd[..., (freqs >= low) & (freqs <= high)].sum(axis=(1, 2))

        # A small extra response shows how even an adaptive method treats one.
        probed = mne.io.RawArray(
            self.test.get_data() + self.evoked / 10, self.test.info
        )
        response = 10 * (cleaner(probed).get_data("mag") - after)
        row = np.abs(self.evoked).max(axis=1).argmax()
        peaks = np.abs(self.evoked[row]) > 0.99 * np.abs(self.evoked[row]).max()
        return {
            "excess": decibels(*power(1, 240)[::2]),
            "worst": rn.quality.band_change(
                self.test, cleaned, picks="mag"
            ).median.max(),
            "mains": decibels(*power(59, 61)[:2]),
            "evoked": 100
            * response[row, peaks].mean()
            / self.evoked[row, peaks].mean(),
        }


def peer_rows() -> Iterator[Row]:
    """Compare all methods in a room with drift, mains and vibration."""
    room = _Room(_USUAL)
    for name, fit in (_OUR_METHODS | _PEERS).items():
        scores = room.scores(fit(room.train))
        yield {
            "Method": name,
            "Above the truth (dB)": f"{scores['excess']:.1f}",
            "Worst band (dB)": f"{round(scores['worst'], 1) + 0:+.1f}",
            "Mains (dB)": f"{scores['mains']:.1f}",
            "Evoked peak (%)": f"{scores['evoked']:.1f}",
        }


def room_rows() -> Iterator[Row]:
    """Compare the automatic choice with the best single method, in three rooms each."""
    kinds = {"quiet": (), **{name: (name,) for name in _CHANGING}, "all": _CHANGING}
    for kind, interference in kinds.items():
        results = []
        for seed in (10, 11, 12):
            room = _Room(interference, seed)
            auto, *singles = (room.scores(f(room.train)) for f in _OUR_METHODS.values())
            best = min(single["excess"] for single in singles)
            results.append([auto["excess"], auto["excess"] - best, auto["worst"]])
        excess, behind, worst = np.transpose(results)
        yield {
            "Room": kind,
            "Above truth, mean (dB)": f"{excess.mean():.2f}",
            "Behind the best, worst (dB)": f"{behind.max():+.2f}",
            "Worst band (dB)": f"{worst.max():+.2f}",
        }


def real_rows() -> Iterator[Row]:
    """Clean the public recordings, each fitted on itself."""
    folder = public_data() / "meg"
    methods = {
        "MNE's regression": _mne_regression,
        **dict(list(_OUR_METHODS.items())[1::-1]),
    }
    for system, (pattern, mains) in _REAL_FILES.items():
        raw = rn.read_recording(next(folder.glob(pattern))).load_data()
        row = {"Recording": system}
        for name, fit in methods.items():
            data = np.array(
                [r.get_data(_signal_rows(raw)) for r in (fit(raw)(raw), raw)]
            )
            sfreq = raw.info["sfreq"]
            freqs, psd = welch(data, sfreq, nperseg=int(sfreq / 2))
            changes = (
                np.median(decibels(*data.var(axis=2))),
                decibels(*psd[..., np.abs(freqs - mains) < 2.5].sum(axis=(1, 2))),
                np.median(decibels(*psd[..., (freqs >= 20) & (freqs <= 200)])),
            )
            row[name] = " / ".join(f"{round(change, 1) + 0:.1f}" for change in changes)
        yield row


TABLES = {"peers": peer_rows, "rooms": room_rows, "real": real_rows}
