import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_refnoise as rn
from mne_refnoise.simulation.phantom import simulate_phantom


def test_defaults_are_the_papers_experiment():
    noisy, clean = simulate_phantom(), simulate_phantom(noise=0)
    assert noisy.info["bads"] == ["x17", "y6"]
    assert (noisy.info["sfreq"], noisy.n_times) == (256, 256)
    good = mne.pick_types(noisy.info, meg=True)
    signal = clean.get_data(good)
    assert_allclose(np.ptp(signal, axis=1).max(), 500e-15)
    assert np.abs(np.fft.rfft(signal[0])).argmax() == 13
    assert_allclose((noisy.get_data(good) - signal).std(), 5e-15, rtol=0.03)
    radius, centre, _ = mne.bem.fit_sphere_to_headshape(noisy.info, units="m")
    assert_allclose([radius, *centre], [0.099, 0, 0, 0.04], atol=1e-5)


def test_mne_fits_the_dipole_where_it_was_put():
    position = (-0.02, 0.013, 0.101)
    raw = simulate_phantom(position, (0, 1, 0), noise=0)
    evoked = mne.EvokedArray(raw.get_data()[:, 5:6], raw.info)
    sphere = mne.make_sphere_model((0, 0, 0.04), None)
    with rn.use_dros_coils():
        dipole = mne.fit_dipole(evoked, mne.make_ad_hoc_cov(raw.info), sphere)[0]
    assert_allclose(dipole.pos[0], position, atol=2e-4)


@pytest.mark.parametrize(
    "params, message",
    [
        ({"position": (0, 0, 0.15)}, "in the phantom"),
        ({"position": (0, 0, 0.1), "orientation": (0, 0, 1)}, "radial"),
        ({"duration": 1e12}, "memory"),
        ({"freq": 200}, "freq"),
    ],
)
def test_impossible_phantoms_are_refused(params, message):
    with pytest.raises(ValueError, match=message):
        simulate_phantom(**params)
