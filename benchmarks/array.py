"""Cleaning with few references or none, beside tSSS, HFC, SSP and ZapLine."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np

import mne_refnoise as rn
from mne_refnoise.core.spectra import decibels
from mne_refnoise.simulation import (
    RoomSimulation,
    helmet_info,
    opm_info,
    simulate_opm_room,
    simulate_room,
)

from .measure import Contest, Row, in_new_process, public_data
from .reference_quality import Cleaner, hfc, zapline

Simulator = Callable[..., RoomSimulation]
Method = Callable[["_Trial"], Cleaner]
_ROOMS = (100, 101, 102)  # none that a constant was set on
_STRONG = ("cortex", "alpha", "deep", "large_spikes")


class _Trial:
    """90 s at 500 Hz: fit on the first 60 s, and judge on the rest."""

    def __init__(self, simulate: Simulator, room: int) -> None:
        self.simulate = partial(simulate, room=room)
        simulation = self.simulate(90, seed=room)
        self.train = simulation.raw.copy().crop(0, 60, include_tmax=False)
        self.test = simulation.raw.copy().crop(60)
        self.n_signal = len(self.test.get_data("mag", stop=1))
        self.truth = simulation.truth[: self.n_signal, 30000:]
        self.probe = self.simulate(30, brain=["probe"], interference=()).parts["probe"]

    def scores(self, method: Method) -> tuple[float, float]:
        """Return the error in dB, and that of a small added signal in per cent."""
        clean = method(self)
        after = clean(self.test).get_data("mag")
        probed = mne.io.RawArray(self.test.get_data() + self.probe, self.test.info)
        probe = self.probe[: self.n_signal]
        altered = clean(probed).get_data("mag") - after - probe
        error = decibels((after - self.truth).var(1).sum(), self.truth.var(1).sum())
        return max(error, -99.0), 100 * altered.std() / probe.std()


def _tsss(raw: mne.io.BaseRaw, origin: Any = (0, 0, 0.04)) -> mne.io.BaseRaw:
    return mne.preprocessing.maxwell_filter(
        raw, origin, st_duration=10, ignore_ref=True, bad_condition="ignore"
    )


def _ssp(trial: _Trial) -> Cleaner:
    empty = trial.simulate(60, brain=(), seed=1).raw.pick(range(trial.n_signal))
    projs = mne.compute_proj_raw(empty, duration=None, n_mag=16, reject=None)
    return lambda raw: raw.copy().add_proj(projs).apply_proj()


def _methods(order: int) -> dict[str, Method]:
    return {
        "Nothing": lambda trial: mne.io.BaseRaw.copy,
        "AutoDenoiser": lambda trial: rn.AutoDenoiser().fit(trial.train).transform,
        "MNE tSSS": lambda trial: _tsss,
        "MNE HFC": lambda trial: hfc(trial.train, order),
        "SSP, empty room": _ssp,
        "mne-denoise ZapLine": lambda trial: zapline(trial.train),
    }


def _row(case: str, simulate: Simulator, methods: dict[str, Method]) -> Row:
    trials = (_Trial(simulate, room) for room in _ROOMS)
    scores = np.array([[t.scores(m) for m in methods.values()] for t in trials])
    cells = ["{:.1f} / {:.0f}".format(*pair) for pair in scores.mean(axis=0)]
    worst = "{:.1f} / {:.0f}".format(*scores[:, 1].max(axis=0))
    return {
        "Error (dB) / brain (%)": case,
        **dict(zip(methods, cells, strict=True)),
    } | {"AutoDenoiser, worst room": worst}


def opm_rows() -> Iterator[Row]:
    """Compare all methods on OPM arrays, as the mean of three rooms."""
    cases: dict[str, dict[str, Any]] = {
        "64 sites, two axes": {},
        "The same with three references": {"info": opm_info(references=True)},
        "50 sites, three axes": {"info": opm_info(50, 3)},
        "Quiet room, strong sources": {"brain": _STRONG, "interference": ()},
    }
    for case, settings in cases.items():
        yield _row(case, partial(simulate_opm_room, **settings), _methods(2))


def many_rooms_rows() -> Iterator[Row]:
    """Show how the result on two axes varies from room to room."""
    trials = (_Trial(simulate_opm_room, room) for room in range(300, 316))
    scores = np.array([t.scores(_methods(2)["AutoDenoiser"]) for t in trials])
    for name, pick in (("best", np.min), ("median", np.median), ("worst", np.max)):
        error, brain = pick(scores, axis=0)
        yield {
            "Of 16 rooms": name,
            "Error (dB)": f"{error:.1f}",
            "Brain (%)": f"{brain:.0f}",
        }


def _unseen(duration: float, **settings: Any) -> RoomSimulation:
    simulation = simulate_room(duration, **{"interference": ["mains"]} | settings)
    simulation.raw[37:, :] = simulation.truth[37:]
    return simulation


def radial_rows() -> Iterator[Row]:
    """Compare on radial sensors, in rooms that suit the peers' spatial filters."""
    dense = helmet_info(120, 500, magnetometers=True)
    cases: dict[str, tuple[Simulator, int]] = {
        "Mains alone": (partial(simulate_room, interference=["mains"]), 1),
        "Mains that the references miss": (_unseen, 1),
        "12 sources nearby, 120 magnetometers, 3 references": (
            partial(simulate_room, info=dense, interference=["nearby"]),
            3,
        ),
    }
    for case, (simulate, order) in cases.items():
        methods = _methods(order)
        del methods["MNE tSSS"]  # 37 channels are too few for it
        yield _row(case, simulate, methods)


def neuromag_rows() -> Iterator[Row]:
    """Clean a real empty room without its projectors, and add dipoles to it."""
    raw = rn.read_recording(public_data() / "meg" / "141027_cropped_90Hz_raw.fif")
    raw.load_data().del_proj().pick("meg")
    origin = (0.0, 0.013, -0.006)  # the middle of the helmet, in the device frame
    raw.info["dev_head_t"] = mne.Transform("meg", "head")
    rng = np.random.default_rng(0)
    places = rng.standard_normal((40, 3))
    places[:, 2] = np.abs(places[:, 2])
    places *= (
        rng.uniform(0.03, 0.075, (40, 1)) / np.linalg.norm(places, axis=1)[:, None]
    )
    gain = rn.beamformer.lead_fields(raw.info, places + origin, origin=origin)
    waves = mne.filter.filter_data(rng.standard_normal((120, raw.n_times)), 90, 2, 40)
    probe = mne.io.RawArray(1e-9 * gain.reshape(-1, 120) @ waves, raw.info)
    probed = mne.io.RawArray(raw.get_data() + probe.get_data(), raw.info)
    sss = partial(mne.preprocessing.maxwell_filter, origin=origin)
    cases = {
        ("AutoDenoiser", "all"): (rn.AutoDenoiser().fit(raw).transform, 0),
        ("MNE SSS", "all"): (sss, 0),
        ("AutoDenoiser, fitted on the first 5 s", "the rest"): (
            rn.AutoDenoiser().fit(raw.copy().crop(0, 5)).transform,
            450,
        ),
        ("MNE SSS", "the rest"): (sss, 450),
    }
    for (name, part), (clean, first) in cases.items():
        before, after, added, both = (
            data.get_data("mag", start=first)
            for data in (raw, clean(raw), probe, clean(probed))
        )
        change = decibels(after.var(1).sum(), before.var(1).sum())
        yield {
            "Method": name,
            "Judged on": part,
            "Magnetometers (dB)": f"{change:.1f}",
            "Brain (%)": f"{100 * (both - after - added).std() / added.std():.1f}",
        }


def _large_recording(duration: float) -> mne.io.BaseRaw:
    return simulate_opm_room(duration, info=opm_info(102, 3, 1000)).raw


def tsss_contest() -> Contest:
    """Return ArrayDenoiser and tSSS, on 306 channels at 1 kHz for 60 s."""
    raw = _large_recording(60)
    return lambda: rn.ArrayDenoiser().fit_transform(raw), lambda: _tsss(raw)


# Followed by its mirror image, half a minute repeats without a jump.
_AN_HOUR = """
import sys, mne, mne_refnoise as rn
raw = mne.concatenate_raws([mne.io.read_raw(name) for name in sys.argv[1:] * 60])
cleaned = rn.ArrayDenoiser().fit(raw.set_annotations(None)).stream(raw)
for start in range(0, raw.n_times, 10000):
    cleaned.get_data(start=start, stop=start + 10000)
"""


def hour_rows() -> Iterator[Row]:
    """Fit and stream an hour of 306 channels at 1 kHz from disk."""
    raw = _large_recording(30)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{name}_raw.fif") for name in ("forth", "back")]
        for path, step in zip(paths, (1, -1), strict=True):
            mne.io.RawArray(raw.get_data()[:, ::step], raw.info).save(path)
        _, peak = in_new_process("-c", _AN_HOUR, *paths)
    yield {
        "Recording": "one hour, 306 channels",
        "Peak MB (at most 800)": f"{peak:.0f}",
    }


TABLES = {
    "array-opm": opm_rows,
    "array-rooms": many_rooms_rows,
    "losses": radial_rows,
    "array-neuromag": neuromag_rows,
    "array-hour": hour_rows,
}
CONTESTS = [("ArrayDenoiser, 306 channels", "MNE tSSS", tsss_contest, 3)]
