"""In a quiet room, whatever stands out is the brain, and must stay."""

import mne
import numpy as np
import pytest

import mne_refnoise as rn
from mne_refnoise.simulation import helmet_info, opm_info, simulate_opm_room

pytestmark = pytest.mark.filterwarnings("ignore:The data stay as they are")

SFREQ = 200.0
TIMES = np.arange(3000) / SFREQ
ARRAYS = {
    "two axes": lambda: opm_info(48, 2, SFREQ),
    "three axes": lambda: opm_info(40, 3, SFREQ),
    "radial": lambda: opm_info(64, 1, SFREQ),
    "gradiometers": lambda: helmet_info(100, SFREQ),
    "small cap": lambda: mne.pick_info(rn.dros37_info(SFREQ), range(37)),
}


def altered(raw, brain):
    """Return the relative error of the brain's part, after a fit to all."""
    model = rn.ArrayDenoiser().fit(raw)
    kept = model.transform(mne.io.RawArray(brain, raw.info)).get_data()
    return np.std(kept - brain) / np.std(brain)


@pytest.mark.parametrize("array", ARRAYS)
def test_strong_sources_with_large_errors_and_a_head_off_centre(array):
    simulation = simulate_opm_room(
        15,
        info=ARRAYS[array](),
        brain=("cortex", "alpha", "deep", "large_spikes", "seizure", "evoked"),
        interference=(),
        noise_density=5e-15,
        gain_error=0.05,
        head_offset=(0.008, -0.005, 0),
        room=21,
    )
    brain = simulation.truth - simulation.parts["sensor_noise"]
    assert altered(simulation.raw, brain) < 0.02


def waveform(name):
    rng = np.random.default_rng(1)
    if name == "seizure":
        return 1000e-9 * np.exp(12 * (np.cos(6 * np.pi * TIMES) - 1))
    if name == "steady state":
        return 30e-9 * np.sin(80 * np.pi * TIMES)
    return 1000e-9 * (rng.random(len(TIMES)) < 0.005)  # spikes of one sample


@pytest.mark.parametrize(
    "array, depth, name",
    [
        ("three axes", 0.012, "seizure"),
        ("two axes", 0.012, "spikes"),
        ("radial", 0.07, "seizure"),
        ("gradiometers", 0.06, "steady state"),
        ("small cap", 0.04, "spikes"),
        ("small cap", 0.06, "steady state"),
    ],
)
def test_a_lone_extreme_source(array, depth, name):
    raw = simulate_opm_room(15, info=ARRAYS[array](), interference=(), room=22).raw
    sensor = raw.info["chs"][6]["loc"][:3]
    place = sensor * (1 - depth / np.linalg.norm(sensor)) + (0, 0, 0.04)
    gain = rn.beamformer.lead_fields(raw.info, [place])[:, 0] @ np.cross(
        sensor, (1, 0, 0)
    )
    brain = np.zeros((raw.info["nchan"], len(TIMES)))
    brain[: len(gain)] = np.outer(gain / np.hypot(*sensor[1:]), waveform(name))
    assert altered(mne.io.RawArray(raw.get_data() + brain, raw.info), brain) < 0.02


def test_the_skirt_of_a_strong_rhythm_is_no_interference():
    info = helmet_info(100, 250)
    settings = {"brain": ["alpha"], "interference": (), "noise_density": 2e-15}
    raw = simulate_opm_room(20, info=info, **settings).raw
    assert rn.ArrayDenoiser(ref_picks=[]).fit(raw).brain_change((4, 8)) < 0.02


@pytest.mark.parametrize("step, has_record", [(1e-14, True), (1e-20, False)])
def test_nothing_is_taken_after_sss(maxwell_filter, step, has_record):
    """Also from a file of 16 bits, and from one that has lost its history."""
    settings = {"brain": ("cortex", "alpha", "deep"), "interference": ()}
    raw = simulate_opm_room(12, info=opm_info(50, 3, SFREQ), room=20, **settings).raw
    sss = maxwell_filter(raw, (0, 0, 0.04), 6, bad_condition="ignore")
    data = step * np.round(sss.get_data() / step)
    model = rn.ArrayDenoiser(info=(sss if has_record else raw).info).fit(data)
    assert model.brain_change() == 0
