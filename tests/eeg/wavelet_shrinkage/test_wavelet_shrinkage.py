import mne
import numpy as np
import pytest
import pywt
from hypothesis import given, settings
from hypothesis import strategies as st

from mne_refnoise import RefnoiseWarning, WaveletShrinkage, read_model
from mne_refnoise.eeg.wavelet_shrinkage.bands import analyse, band_responses, synthesise
from mne_refnoise.simulation.evoked import simulate_evoked

pytestmark = pytest.mark.filterwarnings("ignore:.*no longer independent")


def trials(n_trials=8, **options):
    defaults = {"ch_names": 4, "sfreq": 256.0, "tmin": -0.2, "tmax": 0.6, "snr": -3}
    return simulate_evoked(n_trials, **defaults | options)


def with_data(epochs, data):
    return mne.EpochsArray(data, epochs.info, tmin=epochs.tmin)


@settings(max_examples=40)
@given(
    n_times=st.integers(2, 300),
    wavelet=st.sampled_from(["haar", "db3", "sym8", "bior2.2", "dmey"]),
)
def test_any_length_is_reconstructed(n_times, wavelet):
    data = np.random.default_rng(0).standard_normal((2, n_times))
    model = WaveletShrinkage(
        alpha=1, wavelet=wavelet, info=mne.create_info(2, 500.0, "eeg")
    )
    np.testing.assert_array_equal(model.fit_transform(data), data)
    responses = band_responses(wavelet, 4, n_times)
    back = synthesise(analyse(data, responses), responses)
    np.testing.assert_allclose(back, data, atol=1e-12)


@pytest.mark.parametrize("wavelet", ["haar", "db3"])
def test_fixed_alpha_scales_pywavelets_details(wavelet):
    evoked = simulate_evoked().epochs.average()
    coarse, *details = pywt.wavedec(evoked.data, wavelet, level=4)
    expected = pywt.waverec([coarse, *(0.25 * d for d in details)], wavelet)[:, :513]
    model = WaveletShrinkage(alpha=0.25, wavelet=wavelet)
    np.testing.assert_allclose(model.fit_transform(evoked).data, expected, atol=1e-16)
    assert list(model.gains_) == [1, 0.25, 0.25, 0.25, 0.25]


def test_bands_are_those_of_the_undecimated_transform():
    data = np.random.default_rng(0).standard_normal(64)
    expected = pywt.mra(np.r_[data, data[::-1]], "db3", 3, transform="swt")
    bands = analyse(data, band_responses("db3", 3, 64) ** 2)
    np.testing.assert_allclose(bands, np.array(expected)[:, :64], atol=1e-10)


@pytest.mark.parametrize(("sfreq", "level"), [(128, 1), (250, 2), (1024, 4), (5000, 6)])
def test_level_follows_the_sampling_rate(sfreq, level):
    assert WaveletShrinkage(alpha=0.1).fit(trials(sfreq=sfreq).epochs).level_ == level


@pytest.mark.parametrize("alpha", ["auto", 0.1])
def test_trials_average_and_arrays_agree(alpha, tmp_path):
    epochs = trials().epochs.apply_baseline((-0.1, 0))
    WaveletShrinkage(alpha=alpha).fit(epochs).save(tmp_path / "model.npz")
    model = read_model(tmp_path / "model.npz")
    shrunk = model.transform(epochs).get_data()
    average = model.transform(epochs.average()).data
    np.testing.assert_allclose(shrunk.mean(axis=0), average, atol=1e-18)

    scales, offsets = np.array([[1, 1e-8, 1e6, 1], [1e-2, 0, -5, 0]])[..., None]
    model = WaveletShrinkage(alpha=alpha, info=epochs.info)
    result = model.fit_transform(epochs.get_data() * scales + offsets)
    np.testing.assert_allclose((result - offsets) / scales, shrunk, atol=1e-13)


def test_trials_resampled_after_their_baseline_still_shrink_towards_it():
    epochs = trials().epochs.apply_baseline((None, 0)).resample(100)
    assert WaveletShrinkage().fit(epochs).baseline_ == (0, np.sum(epochs.times <= 0))


def test_nan_stays_local_and_flat_channels_do_no_harm():
    epochs = trials().epochs
    expected = WaveletShrinkage(picks=[0, 1, 2]).fit_transform(epochs).get_data()
    data = epochs.get_data()
    data[2, 1, 100], data[:, 3] = np.nan, 0.1
    with pytest.warns(RefnoiseWarning, match="3: flat"):
        result = WaveletShrinkage().fit_transform(with_data(epochs, data)).get_data()
    np.testing.assert_array_equal(np.isnan(result), np.isnan(data))
    assert np.nanmax(np.abs(result - expected)[:, :3]) < 0.05 * np.abs(expected).max()
    np.testing.assert_allclose(result[:, 3], 0.1)


def test_a_fast_response_in_one_of_many_channels_is_kept():
    epochs = trials(ch_names=64).epochs
    data = np.random.default_rng(0).standard_normal(epochs.get_data().shape)
    times = epochs.times
    burst = 3 * np.exp(-(((times - 0.2) / 0.05) ** 2)) * np.cos(2 * np.pi * 70 * times)
    data[:, 5] += burst
    with pytest.warns(RefnoiseWarning, match="No response"):  # the test is of all
        shrunk = WaveletShrinkage().fit_transform(with_data(epochs, data)).average()
    assert shrunk.data[5] @ burst / (burst @ burst) > 0.8


def test_an_artefact_in_one_trial_is_not_a_response():
    epochs = trials(ch_names=1).epochs
    data = epochs.get_data()
    data[0, 0, 20:23] += 400e-6
    with pytest.warns(RefnoiseWarning, match="amplitude is kept"):  # it costs much
        shrunk = WaveletShrinkage().fit_transform(with_data(epochs, data)).average()
    assert shrunk.data[0, 21] < 0.3 * data[:, 0, 21].mean()


def test_an_average_alone_falls_back_on_a_fixed_alpha():
    evoked = trials().epochs.average()
    expected = WaveletShrinkage(alpha=0.1).fit_transform(evoked).data
    with pytest.warns(RefnoiseWarning, match="Fit on the Epochs"):
        np.testing.assert_array_equal(evoked.refnoise.shrink().data, expected)


@pytest.mark.parametrize("n_trials", [2, 3, 5])
def test_few_trials_of_noise_warn_and_make_no_clean_peak(n_trials):
    stands_out = []
    for seed in range(20):
        epochs = trials(n_trials, ch_names=1, snr=-200, noise="eeg", seed=seed).epochs
        with pytest.warns(RefnoiseWarning, match=f"{n_trials} trials are too few"):
            model = WaveletShrinkage().fit(epochs.apply_baseline((None, 0)))
        (shrunk,), before = model.transform(epochs.average()).data, epochs.times < 0
        stands_out.append(np.abs(shrunk[~before]).max() > 10 * shrunk[before].std())
    assert np.mean(stands_out) <= 0.1


@pytest.mark.filterwarnings("error")
def test_only_trials_with_learnt_gains_are_called_dependent():
    epochs = trials().epochs.apply_baseline((None, 0))
    model = WaveletShrinkage(info=epochs.info).fit(epochs)
    for shrink in (model.transform, model.fit_transform):
        for inst in (epochs, epochs.get_data()):
            with pytest.warns(RefnoiseWarning, match="no longer independent") as caught:
                shrink(inst)
            assert [warning.filename for warning in caught] == [__file__]
    model.transform(epochs.average())
    WaveletShrinkage(alpha=0.1).fit_transform(epochs)


def test_learnt_gains_refuse_other_trials():
    epochs = trials().epochs
    model = WaveletShrinkage().fit(epochs)
    with pytest.raises(ValueError, match="206 samples"):
        model.transform(epochs.copy().crop(0))
    with pytest.raises(ValueError, match="start at"):
        model.transform(epochs.copy().shift_time(0.1))
    with pytest.raises(TypeError, match="mne.Epochs"):
        model.transform(mne.io.RawArray(epochs.get_data()[0], epochs.info))


@pytest.mark.parametrize(
    "params",
    [
        *({"alpha": alpha} for alpha in (-0.1, 2, np.nan, "best", None)),
        *({"level": level} for level in (0, 2.5, 10**9)),
        *({"wavelet": wavelet} for wavelet in ("morl", 3)),
        {"conditions": "separate"},
    ],
)
def test_absurd_parameters(params):
    with pytest.raises(ValueError, match=f"^{next(iter(params))}.* must"):
        WaveletShrinkage(**params).fit(trials().epochs)


@pytest.mark.parametrize("alpha", ["auto", 0.1])
def test_plot_and_table_name_the_bands(alpha):
    model = WaveletShrinkage(alpha=alpha).fit(trials().epochs)
    labels = [text.get_text() for text in model.plot().axes[0].get_yticklabels()]
    assert labels == [row["band (Hz)"] for row in model.describe().table]
    assert labels[-2:] == ["32-64", "64-128"]
