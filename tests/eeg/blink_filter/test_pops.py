"""An electrode's pop stays in its own channels, and is not copied to the others."""

import mne
import numpy as np
import pytest

from mne_refnoise import BlinkFilter
from mne_refnoise.simulation.clinical import simulate_clinical_eeg

pytestmark = pytest.mark.filterwarnings("ignore:Spared")

HEIGHT = 400e-6


def pops(times, rise, decay):
    since = times - np.array([11.3, 23.7, 36.1, 48.9, 61.4])[:, None]
    shapes = np.clip(since / rise, 0, 1) * np.exp(-since.clip(0) / decay)
    return HEIGHT * np.array([1, -1, 1, -1, 1]) @ shapes


@pytest.mark.parametrize("montage", ["mastoids", "bipolar"])
@pytest.mark.parametrize(
    ("rise", "decay", "mains"), [(0.004, 0.3, 0), (0.004, 20, 0), (0.12, 2, 300e-6)]
)
def test_a_pop_at_fp_is_not_copied_to_other_channels(montage, rise, decay, mains):
    sim = simulate_clinical_eeg([], montage=montage, duration=75, sfreq=250, seed=11)
    raw, times = sim.raw, sim.raw.times
    is_hit = np.array([name.startswith("Fp1") for name in raw.ch_names])
    added = np.outer(is_hit, pops(times, rise, decay) + mains * np.sin(377 * times))
    model = BlinkFilter().fit(raw)

    popped = mne.io.RawArray(raw.get_data() + added, raw.info)
    change = model.transform(popped).get_data() - model.transform(raw).get_data()

    assert np.abs(change - added).max() < 0.1 * HEIGHT
