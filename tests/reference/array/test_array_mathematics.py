import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mne_refnoise.core.recording import Recording
from mne_refnoise.reference.array.covariances import band_covariances
from mne_refnoise.reference.array.fit import channel_noise
from mne_refnoise.reference.array.wiener import wiener_weights


def test_the_weights_are_wieners():
    rng = np.random.default_rng(0)
    factor, patterns = rng.standard_normal((8, 20)), rng.standard_normal((8, 2))
    model = factor @ factor.T
    expected = np.linalg.solve(model + patterns @ patterns.T, patterns)
    assert_allclose(wiener_weights(model, patterns), expected)


def test_channel_noise_is_found_under_interference_on_a_third_of_the_channels():
    rng = np.random.default_rng(0)
    noise = rng.uniform(0.5, 2, 90)
    patterns = rng.standard_normal((90, 4)) * np.repeat([300, 1, 1], 30)[:, np.newaxis]
    found = channel_noise(np.diag(noise**2) + patterns @ patterns.T, 1e6, 90)
    unpredicted = np.diag(np.linalg.inv(np.diag(noise**2) + patterns @ patterns.T))
    assert_allclose(found, unpredicted**-0.5)
    assert np.median(found[:30] / noise[:30]) < 1.2


@pytest.mark.parametrize("n_times", [6000, 400_000])
def test_bands_share_out_the_bins_and_lines_stand_apart(n_times):
    times = np.arange(n_times) / 200
    data = np.random.default_rng(0).standard_normal((3, n_times))
    data += np.sin(2 * np.pi * 60 * times) + np.sin(2 * np.pi * 23 * times)
    whole = Recording(data, mne.create_info(3, 200.0))
    bands = band_covariances(whole, lambda a, b: data[:, a:b], 3, whole.good, 400)
    assert_array_equal(np.sort(np.concatenate([b.bins for b in bands])), range(201))
    lines = {b.kind: np.median(b.bins) / 2 for b in bands if b.kind != "broad"}
    assert lines == pytest.approx({"line": 23, "mains": 60}, abs=0.5)
    # The real and imaginary parts hold the Hann window's power between them.
    assert_allclose(bands[-3].covariance, 150 * np.eye(3), atol=25)
