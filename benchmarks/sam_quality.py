"""SAM against known sources: robust weights, cleaned data, and null experiments."""

from __future__ import annotations

from collections import defaultdict
from itertools import product

import mne
import numpy as np
from scipy import signal

import mne_refnoise as rn
from mne_refnoise.beamformer import box_grid, lead_fields

from .measure import Rows

ORIGIN = np.array([0.0, 0.0, 0.04])
_NOISE = 2e-14
_N_TIMES = 4000
_WEIGHTS = {"plain": False, "robust": True}


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


class _Head:
    """A head that is 2 mm from where the Info has it, under gains that are 2 % off."""

    def __init__(self, info: mne.Info, seed: int) -> None:
        self.info, self.rng = info, np.random.default_rng(seed)
        self.shift = 0.002 * _unit(self.rng.standard_normal(3))
        self.gains = 1 + 0.02 * self.rng.standard_normal((info["nchan"], 1))
        outwards = _unit(self.rng.standard_normal(3) * (1, 1, 0.4) + (0, 0, 1))
        radius = self.rng.uniform(0.05, 0.072)
        aside = _unit(np.cross(outwards, self.rng.standard_normal(3)))
        angle = 2 * np.arcsin(0.015 / radius)  # a chord of 30 mm
        beside = np.cos(angle) * outwards + np.sin(angle) * aside
        self.pair = ORIGIN + radius * np.array([outwards, beside])
        corners = np.round(np.sort(self.pair, axis=0) / 0.004) * 0.004
        self.grid = box_grid(corners[0] - 0.02, corners[1] + 0.02, 0.004)

    def fields(self, places: np.ndarray) -> np.ndarray:
        """Return what is recorded of tangential unit dipoles."""
        moments = _unit(np.cross(places - ORIGIN, self.rng.normal(size=places.shape)))
        gain = lead_fields(self.info, places + self.shift, origin=ORIGIN + self.shift)
        return self.gains * np.einsum("cna,na->cn", gain, moments)

    def cortex(self) -> np.ndarray:
        """Return the fields of 200 unit dipoles all over the brain."""
        places = _unit(self.rng.standard_normal((200, 3)))
        return self.fields(ORIGIN + places * self.rng.uniform(0.04, 0.075, (200, 1)))

    def background(self) -> np.ndarray:
        """Scale `cortex` to three times the noise's rms in all."""
        fields = self.cortex()
        return fields * 3 * _NOISE / np.sqrt(np.sum(fields**2) / len(fields))

    def raw(self, fields: np.ndarray, first: np.ndarray | float = 1) -> mne.io.RawArray:
        """Drive fields with white noise of unit size, the first times an envelope."""
        courses = self.rng.standard_normal((fields.shape[1], _N_TIMES))
        courses[0] *= first
        noise = _NOISE * self.rng.standard_normal((len(fields), _N_TIMES))
        return mne.io.RawArray(fields @ courses + noise, self.info)


def _systems() -> dict[str, mne.Info]:
    helmet = rn.simulation.helmet_info(sfreq=500.0)
    return {
        "157 gradiometers": mne.pick_info(helmet, np.arange(157)),
        "128 OPM channels": rn.simulation.opm_info(),
    }


def _moment(field: np.ndarray, decibels: float) -> float:
    """Return the moment whose rms over the channels is so far above the noise."""
    return 10 ** (decibels / 20) * _NOISE / np.sqrt(np.mean(field**2))


def _millimetres(sam: rn.SAM, peaks: list[dict], place: np.ndarray) -> float:
    found = sam.positions_[[peak["index"] for peak in peaks]]
    return 1000 * np.linalg.norm(found - place, axis=1).min()


def _both(values: np.ndarray) -> str:
    return "{:.0f} / {:.0f}".format(*values)


def strong_source_rows(n_heads: int = 6) -> Rows:
    """Find one source that is on for half of the time, and measure what is kept."""
    is_on = np.arange(_N_TIMES) >= _N_TIMES // 2
    settings = {
        "sources": 0.004,
        "origin": ORIGIN,
        "radius": 0.08,
        "control": (0, 3.998),
    }
    for (system, info), decibels in product(_systems().items(), (-10, 10, 40, 80)):
        results: dict[str, list] = {name: [] for name in _WEIGHTS}
        for seed in range(n_heads):
            head = _Head(info, seed)
            field = head.fields(head.pair[:1])
            moment = _moment(field, decibels)
            raw = head.raw(field * moment, is_on)
            for name, robust in _WEIGHTS.items():
                sam = rn.SAM(robust=robust, **settings).fit(raw)
                peaks = [sam.peaks(kind, count=1) for kind in ("pseudo_z", "pseudo_t")]
                errors = [
                    _millimetres(sam, p, head.pair[0] + head.shift) for p in peaks
                ]
                probe = mne.EvokedArray(field, info)
                kept = sam.transform(probe, sam.peaks("normalized", count=1)).data
                results[name].append([*errors, 100 * abs(kept.item())])
        plain, robust = (np.array(results[name]) for name in _WEIGHTS)
        yield {
            "Worst case, plain / robust": f"{system}, {decibels} dB",
            "Pseudo-Z, mm": f"{plain[:, 0].max():.1f} / {robust[:, 0].max():.1f}",
            "Pseudo-T, mm": f"{plain[:, 1].max():.1f} / {robust[:, 1].max():.1f}",
            "Kept, %": f"{plain[:, 2].min():.0f} / {robust[:, 2].min():.0f}",
        }


def brain_noise_rows(n_heads: int = 12) -> Rows:
    """Find a source that grows to its full size among 200 others of 3 nAm."""
    envelope = np.where(np.arange(_N_TIMES) >= _N_TIMES // 2, 1, 0.4)
    for (system, info), size in product(_systems().items(), (12, 20, 40, 100)):
        results = defaultdict(list)
        for seed in range(100, 100 + n_heads):
            head = _Head(info, seed)
            field, place = head.fields(head.pair[:1]), head.pair[0] + head.shift
            raw = head.raw(
                np.hstack([field * size, head.cortex() * 3]) * 1e-9, envelope
            )
            grid = head.grid[np.linalg.norm(head.grid - ORIGIN, axis=1) < 0.08]
            for name, robust in _WEIGHTS.items():
                sam = rn.SAM(
                    sources=grid, origin=ORIGIN, robust=robust, control=(0, 3.998)
                )
                sam.fit(raw)
                peaks = [sam.peaks(kind, count=1) for kind in ("pseudo_z", "pseudo_t")]
                kept = sam.transform(mne.EvokedArray(field, info), peaks[1]).data.item()
                errors = [_millimetres(sam, peak, place) for peak in peaks]
                results[name].append([*errors, 100 * abs(kept)])
        medians = np.median(list(results.values()), axis=1).T
        columns = ("Pseudo-Z, mm", "Pseudo-T, mm", "Kept, %")
        yield {"Median, plain / robust": f"{system}, {size} nAm"} | dict(
            zip(columns, map(_both, medians), strict=True)
        )


def neighbour_rows(n_heads: int = 20) -> Rows:
    """Look for a source ten times weaker, beside a strong one and a distant one."""
    info = _systems()["157 gradiometers"]
    for has_brain, decibels in [
        *product([False], (10, 20, 40, 60)),
        (True, 30),
        (True, 50),
    ]:
        results: dict[str, list] = {name: [] for name in _WEIGHTS}
        for seed in range(n_heads):
            head = _Head(info, seed)
            pair = head.fields(head.pair)
            pair *= _moment(pair[:, 0], decibels) * np.array([1, 0.1])
            far = lead_fields(info, [(0.1, 0.2, -0.4)], model="magnetic")[:, 0]
            far = head.gains * far @ head.rng.standard_normal((3, 1))
            fields = np.hstack([pair, far * _moment(far, 40)])
            fields = np.hstack([fields, head.background()]) if has_brain else fields
            raw, weak = head.raw(fields), head.pair[1] + head.shift
            for name, robust in _WEIGHTS.items():
                sam = rn.SAM(sources=head.grid, origin=ORIGIN, robust=robust).fit(raw)
                found = [
                    _millimetres(sam, sam.peaks(kind, count=2), weak) <= 6
                    for kind in ("normalized", "pseudo_z")
                ]
                probes = mne.EvokedArray(np.c_[fields, _NOISE * np.eye(157)], info)
                power = sam.transform(probes, head.pair[1]).data[0] ** 2
                ratios = power[1] / np.array(
                    [power[0], power[2], power.sum() - power[1]]
                )
                results[name].append([*found, *(10 * np.log10(ratios))])
        both = np.array(list(results.values()))
        counts, medians = both.sum(axis=1), np.median(both, axis=1)
        names = ("Over the strong one", "Over the distant one", "Over all else")
        yield (
            {"Plain / robust": f"{decibels} dB{', in brain noise' * has_brain}"}
            | {
                f"Found of {n_heads}, {kind}": _both(counts[:, i])
                for i, kind in enumerate(("normalized", "pseudo-Z"))
            }
            | {f"{name}, dB": _both(medians[:, i]) for i, name in enumerate(names, 2)}
        )


def steady_neighbour_rows(n_heads: int = 12) -> Rows:
    """Look for a weak source that switches on, beside a strong and steady one."""
    info, is_on = _systems()["157 gradiometers"], np.arange(_N_TIMES) >= _N_TIMES // 2
    results = defaultdict(list)
    for seed, (name, robust) in product(range(n_heads), _WEIGHTS.items()):
        head = _Head(info, seed)
        pair = head.fields(head.pair)
        pair *= _moment(pair[:, 0], 30) * np.array([1, 0.1])
        sam = rn.SAM(
            sources=head.grid, origin=ORIGIN, robust=robust, control=(0, 3.998)
        )
        sam.fit(head.raw(pair[:, ::-1], is_on))
        for kind in ("pseudo_t", "pseudo_f"):
            sam.test(kind, n_permutations=99, random_state=0)
            peaks, weak = sam.peaks(), head.pair[1] + head.shift
            near = [p for p in peaks if _millimetres(sam, [p], weak) <= 6]
            outcome = [near, peaks[0] in near, near and near[0]["p"] <= 0.05]
            results[f"`{kind}`, {name}"].append([bool(o) for o in outcome])
    for name, own in results.items():
        columns = ("Is a peak", "Is the largest", "Is significant")
        yield {f"Of {n_heads}": name} | dict(
            zip(columns, np.sum(own, axis=0), strict=True)
        )


def correlated_rows(n_heads: int = 8) -> Rows:
    """Measure what virtual sensors keep of two sources that correlate at 0.95."""
    places = ORIGIN + np.array([(-0.055, 0.005, 0.02), (0.055, 0.005, 0.02)])
    for (system, info), decibels in product(_systems().items(), (0, 20, 60)):
        kept = []
        for seed in range(n_heads):
            head = _Head(info, seed)
            fields = head.fields(places)
            mixing = np.linalg.cholesky([[1, 0.95], [0.95, 1]])
            mixing *= _moment(fields, decibels)
            raw = head.raw(np.hstack([fields @ mixing, head.background()]))
            sam = rn.SAM(sources=places, origin=ORIGIN).fit(raw)
            probes = mne.EvokedArray(fields @ mixing, info)
            outputs = [
                sam.transform(probes, [0, 1], joint=j).data for j in (False, True)
            ]
            kept.append(
                np.abs(np.sum(outputs * mixing, axis=2)) / np.sum(mixing**2, axis=1)
            )
        yield {"Kept, %, least to most": f"{system}, {decibels} dB"} | {
            name: f"{own.min():.0%} to {own.max():.0%}".replace("%", "")
            for name, own in zip(
                ("One at a time", "Joint"), np.moveaxis(kept, 1, 0), strict=True
            )
        }


def cleaning_rows(n_rooms: int = 4) -> Rows:
    """Find a 20 nAm source at 15-30 Hz on OPMs in a noisy room, after ArrayDenoiser."""
    band = (15, 30)
    for n_axes in (2, 1):
        info, results = rn.simulation.opm_info(64, n_axes), []
        for seed in range(n_rooms):
            raw = rn.simulation.simulate_opm_room(60, info=info, room=seed).raw
            head = _Head(info, seed)
            head.shift[:] = 0
            noise = head.rng.standard_normal(raw.n_times)
            course = mne.filter.filter_data(noise, info["sfreq"], 18, 27, method="iir")
            field = head.fields(head.pair[:1]) * 20e-9 / course.std()
            source = mne.io.RawArray(field * course, raw.info)
            raw = mne.io.RawArray(raw.get_data() + source.get_data(), raw.info)
            model = rn.ArrayDenoiser().fit(raw)
            cleaned, row = model.transform(raw), []
            for data, cleaning in ((raw, None), (cleaned, None), (cleaned, model)):
                sam = rn.SAM(
                    sources=0.004,
                    origin=ORIGIN,
                    radius=0.08,
                    band=band,
                    cleaning=cleaning,
                ).fit(data)
                peak = sam.peaks(count=1)
                output = sam.transform(data, peak).get_data()[0]
                size = abs(output @ course) / (course @ course) * course.std() / 20e-9
                row.append([_millimetres(sam, peak, head.pair[0]), 100 * size])
            results.append(row)
        names = ("not cleaned", "cleaned", "cleaned, with `cleaning=`")
        for name, own in zip(names, np.moveaxis(results, 1, 0), strict=True):
            yield {
                "64 sites": f"{('one axis', 'two axes')[n_axes - 1]}, {name}",
                "Worst error, mm": f"{own[:, 0].max():.1f}",
                "Amplitude, %": f"{own[:, 1].min():.0f} to {own[:, 1].max():.0f}",
            }


def _resting(info: mne.Info, seed: int) -> mne.io.RawArray:
    """Simulate 60 s of 1/f activity and alpha, which wax and wane over seconds."""
    head, n_times, sfreq = _Head(info, seed), round(60 * info["sfreq"]), info["sfreq"]
    freqs = np.fft.rfftfreq(n_times, 1 / sfreq)
    shape = 1 / np.sqrt(1 + freqs) + np.exp(-(((freqs - 10) / 1.5) ** 2))
    white, slow = head.rng.standard_normal((2, 40, n_times))
    slow = signal.lfilter([1], [1, 1 / sfreq - 1], slow)  # a time constant of 1 s
    courses = np.fft.irfft(np.fft.rfft(white) * shape) * np.exp(0.5 * slow / slow.std())
    fields = head.background()[:, :40] * head.rng.lognormal(2, 0.7, 40)
    noise = _NOISE * head.rng.standard_normal((len(fields), n_times))
    return mne.io.RawArray(fields @ courses + noise, info)


def null_rows(n_experiments: int = 200) -> Rows:
    """Count the experiments without an effect in which any voxel has p <= 0.05."""
    info = mne.pick_info(rn.dros37_info(100), np.arange(37))
    conditions = {"active": "a", "control": "b"}
    designs = {
        "60 trials of two conditions": ("Epochs", "pseudo_t", conditions),
        "the same, pseudo-F": ("Epochs", "pseudo_f", conditions),
        "two windows of 60 trials": (
            "Epochs",
            "pseudo_t",
            {"active": (0.5, 0.89), "control": (0.1, 0.49)},
        ),
        "windows of 0.6 and 0.2 s": (
            "Epochs",
            "pseudo_t",
            {"active": (0.3, 0.89), "control": (0.1, 0.29)},
        ),
        "12 annotated blocks of 5 s": ("Raw", "pseudo_t", conditions),
        "two halves, cut into 5 s": ("Raw", "pseudo_t", {"control": (0, 29.99)}),
        "event-related, 60 trials": (
            "Epochs",
            "event_related",
            {"tmin": 0.3, "tmax": 0.6},
        ),
    }
    hits = dict.fromkeys(designs, 0)
    for seed in range(n_experiments):
        raw, rng = (
            _resting(info, seed).filter(5, 30, method="iir"),
            np.random.default_rng(seed),
        )
        events = mne.make_fixed_length_events(raw)
        events[:, 2] = rng.permutation(np.arange(60) % 2 + 1)
        data = {
            "Epochs": mne.Epochs(
                raw, events, {"a": 1, "b": 2}, 0, 0.99, None, preload=True
            )
        }
        data["Raw"] = raw.set_annotations(
            mne.Annotations(range(0, 60, 5), 5, ["a", "b"] * 6)
        )
        for name, (container, kind, params) in designs.items():
            sam = rn.SAM(sources=0.015, origin=ORIGIN, radius=0.08, **params)
            p = sam.fit(data[container]).test(
                kind, n_permutations=199, random_state=rng
            )
            hits[name] += bool(p.data.min() <= 0.05)
    for name, count in hits.items():
        yield {
            "Design": name,
            f"False positives in {n_experiments}": count,
            "%": f"{100 * count / n_experiments:.1f}",
        }


TABLES = {
    "sam-strong-source": strong_source_rows,
    "sam-brain-noise": brain_noise_rows,
    "sam-neighbour": neighbour_rows,
    "sam-steady-neighbour": steady_neighbour_rows,
    "sam-correlated": correlated_rows,
    "sam-cleaning": cleaning_rows,
    "sam-null": null_rows,
}
