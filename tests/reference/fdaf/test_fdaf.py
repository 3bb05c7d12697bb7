import re

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import csd, fftconvolve, lfilter, welch

import mne_refnoise as rn
from mne_refnoise.reference.fdaf.weights import fdaf_weights
from mne_refnoise.reference.filtering.fir import taps_of_bins

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*raised the noise", "ignore:The references explain nothing"
)


@pytest.mark.parametrize("seed", [0, 1])
def test_noisy_room(room, seed):
    noisy = room(room=seed, seed=seed) if seed else room()
    cleaned = noisy.cleaned(rn.FDAF())
    assert noisy.change(cleaned, 59, 61) < -35
    assert noisy.worst_rise(cleaned) < 0.3
    lagged = noisy.excess(noisy.cleaned(rn.ReferenceRegression(lags=0.02)))
    static = noisy.excess(noisy.cleaned(rn.ReferenceRegression()))
    assert noisy.excess(cleaned) < min(lagged, static, 1.0)


def test_drift_and_mains_go_up_to_the_edges(room):
    error = room().cleaned(rn.FDAF()) - room().truth
    error -= error.mean(axis=1, keepdims=True)
    for edge in (error[:, :50], error[:, -50:]):
        assert edge.std() < 0.02 * room().before.std(axis=1).mean()


def test_quiet_room_is_left_alone(room):
    quiet = room(interference=())
    assert abs(quiet.change(quiet.cleaned(rn.FDAF()), 0, 250)) < 0.05
    assert quiet.change(quiet.cleaned(rn.FDAF(select="all")), 0, 250) > 0.3


@pytest.mark.parametrize("interference", [(), ("drift", "mains", "vibration")])
def test_evoked_field_is_kept(room, interference):
    setting = room(interference=interference) if not interference else room()
    evoked = setting.simulation.parts["evoked"][:, setting.split :]
    model = rn.FDAF().fit(setting.train)
    kept = model.transform(mne.io.RawArray(evoked, setting.test.info)).get_data("mag")
    best = np.unravel_index(np.abs(evoked).argmax(), evoked.shape)
    assert kept[best] / evoked[best] == pytest.approx(1, abs=0.02)


def test_brain_signal_in_quiet_references_is_spared(room):
    quiet = room(interference=(), ref_noise=0.3)
    assert quiet.change(quiet.cleaned(rn.FDAF()), 8, 13) > -0.1
    assert quiet.change(quiet.cleaned(rn.FDAF(select="all")), 8, 13) < -1


def test_real_alpha_rhythm_is_spared(real):
    raw = real("ctf").raw

    def alpha_change(model):
        cleaned = model.fit_transform(raw)
        return rn.quality.band_change(raw, cleaned, bands=[(6, 14)]).median[0]

    assert alpha_change(rn.FDAF()) > -0.1
    assert alpha_change(rn.ReferenceRegression()) < -2


def test_real_recordings(each_real):
    each_real.assert_cleaner(rn.FDAF().fit_transform(each_real.raw))


def test_all_is_the_papers_solution(mixture):
    raw, truth, weights = mixture(n_times=10001)
    refs = raw.get_data("misc")
    raw[:5, :] = truth + lfilter([0.6, 0.3], [1, -0.4], weights @ refs)
    model = rn.FDAF(window=1.0, select="all", ref_picks="misc").fit(raw)
    options = {"fs": 200, "nperseg": 200}
    freqs, s = csd(refs[:, np.newaxis], refs[np.newaxis], **options)
    _, u = csd(refs[:, np.newaxis], raw.get_data("mag")[np.newaxis], **options)
    expected = np.linalg.solve(s.transpose(2, 0, 1), u.transpose(2, 0, 1)).T
    assert_allclose(model.freqs_, freqs)
    assert_allclose(model.weights_[..., 5:], expected[..., 5:], 0.01, 0.005)
    assert_allclose(model.weights_[..., 0], 1.5 * weights, atol=0.05)


def test_stationary_takes_steady_peaks_only(room):
    model = rn.FDAF(select="stationary").fit(room().train)
    used = model.freqs_[model.weights_.any(axis=(0, 1))]
    lines = np.array([20, 40, 60, 80, 120, 180])
    distances = np.abs(used[:, np.newaxis] - lines)
    assert distances.min(axis=0).max() < 0.3
    assert distances.min(axis=1).max() < 6


def test_blocks_follow_a_moving_source(room):
    moving = room(interference=("moving",))
    cleaned = moving.cleaned(rn.FDAF(block=6))
    assert moving.excess(cleaned) < moving.excess(moving.cleaned(rn.FDAF())) - 8


def test_blocks_leave_no_seams(mixture):
    raw, truth, _ = mixture(n_refs=1)
    tone = 1000 * np.sin(2 * np.pi * 20 * raw.times)
    raw[:, :] = np.vstack([truth + tone * raw.times / 30, tone])
    cleaned = rn.FDAF(block=6, ref_picks="misc").fit_transform(raw).get_data("mag")
    # Switching from one block's weights to the next would leave 100 at each seam.
    assert np.abs(cleaned - truth)[:, 600:-600].max() < 20


def test_one_second_with_more_references_than_windows():
    simulation = rn.simulation.simulate_room(1.0)
    cleaned = rn.FDAF().fit_transform(simulation.raw).get_data("mag")
    assert cleaned.std(axis=1).mean() == pytest.approx(
        simulation.truth[:37].std(axis=1).mean(), rel=0.3
    )
    with pytest.warns(rn.RefnoiseWarning, match="11 references and only 7 windows"):
        paper = rn.FDAF(select="all").fit_transform(simulation.raw).get_data("mag")
    assert paper.std(axis=1).mean() > 0.5 * cleaned.std(axis=1).mean()


def test_doing_nothing_is_said(mixture):
    raw, truth, _ = mixture()
    raw[:5, :] = truth
    with pytest.warns(rn.RefnoiseWarning, match="explain nothing"):
        rn.FDAF(ref_picks="misc", select="stationary").fit(raw)


@pytest.mark.parametrize(
    "params, message",
    [
        ({"window": 0}, "window must be"),
        ({"window": "long"}, "window must be"),
        ({"window": 20}, "too short for a window of 20 s"),
        ({"window": 1e12}, "too short"),
        ({"select": "some"}, "select must be one of"),
        ({"block": 1, "window": 1}, "four windows"),
    ],
)
def test_absurd_parameters(mixture, params, message):
    with pytest.raises(ValueError, match=message):
        rn.FDAF(ref_picks="misc", **params).fit(mixture()[0])


def test_array_function_solves_the_normal_equations():
    rng = np.random.default_rng(0)
    refs, signal = (rng.normal(size=(6, n, 40, 2)) @ [1, 1j] for n in (3, 5))
    conjugates = refs.conj().transpose(0, 2, 1)
    g = fdaf_weights(refs @ conjugates, signal @ conjugates)
    assert_allclose(g, signal @ np.linalg.pinv(refs), atol=1e-12)


def test_few_patterns_give_the_plain_convolution():
    raw = rn.simulation.simulate_room(10, interference=["vibration"]).raw
    model = rn.FDAF().fit(raw)
    model.weights_[..., model.freqs_ > 22] = 0
    refs = raw.get_data("ref_meg") - raw.get_data("ref_meg").mean(1, keepdims=True)
    taps = taps_of_bins(model.weights_)
    noise = fftconvolve(np.broadcast_to(refs, (37, *refs.shape)), taps, "same", axes=2)
    subtracted = raw.get_data("mag") - model.transform(raw).get_data("mag")
    inner = slice(taps.shape[2], -taps.shape[2])
    assert_allclose(subtracted[:, inner], noise.sum(1)[:, inner], 0, 1e-9 * noise.std())


def test_drift_that_lags_behind_the_references_goes():
    room = rn.simulation.simulate_room(
        60, info=rn.dros37_info(200), brain=(), interference=["drift"], ref_noise=1
    )
    drift, truth = room.parts["drift"][:37], room.truth[:37]
    # Eddy currents in the walls of a shielded room delay it by 45 ms.
    room.raw[:37, :] = truth + lfilter([0.1], [1, -0.9], drift - drift[:, :1])
    left = rn.FDAF().fit_transform(room.raw).get_data("mag") - truth
    assert left.var(axis=1).mean() < truth.var()


def test_a_line_that_is_weak_in_the_signal_goes(mixture):
    raw, truth, _ = mixture(n_times=2000, n_refs=1)
    tone = np.sin(2 * np.pi * 50 * raw.times)
    raw[:, :] = np.vstack([truth + 0.05 * tone, raw.get_data("misc") + 100 * tone])
    cleaned = rn.FDAF(ref_picks="misc").fit_transform(raw).get_data("mag")
    assert abs(2 * np.mean(cleaned * tone)) < 0.05 / 2


def test_blocks_do_not_magnify_earlier_drift(room):
    left = room().cleaned(rn.FDAF(block=4)) - room().truth
    assert left.var(axis=1).mean() < room().truth.var()


def test_describes_what_it_does_to_the_brain(room, mixture):
    near = room(interference=("nearby",))
    model = rn.FDAF().fit(near.train)
    brain = mne.io.RawArray(near.simulation.parts["ongoing"], near.train.info)
    lost = brain.get_data("mag") - model.transform(brain).get_data("mag")
    # The brain's spectrum is not flat, so compare frequency by frequency.
    psd = [welch(x, 500, nperseg=500)[1].sum(0) for x in (lost, brain.get_data("mag"))]
    said = float(re.search(r"about (\S+) %", model.describe().brain)[1])
    assert said == pytest.approx(100 * np.sqrt(psd[0] / psd[1])[1:46].mean(), rel=0.35)
    assert "Unknown" in rn.FDAF(ref_picks="misc").fit(mixture()[0]).describe().brain


def broadband_source_and_line(line):
    """Make 100 channels that see one reference, and of which one sees the other."""
    rng = np.random.default_rng(0)
    data = rng.standard_normal((102, 12000))
    data[101] += 100 * (tone := np.sin(2 * np.pi * 20 * np.arange(12000) / 50))
    truth = data[:100].copy()
    data[:100] += 10 * rng.standard_normal((100, 1)) * data[100]
    data[0] += line * tone
    info = mne.create_info(102, 50.0, ["mag"] * 100 + ["ref_meg"] * 2)
    model = rn.FDAF(info=info).fit(data[:, :6000])
    return model, model.transform(data[:, 6000:])[:100] - truth[:, 6000:], tone[6000:]


def test_bins_that_share_a_source_share_its_pattern():
    model, left, _ = broadband_source_and_line(0)
    weights = model.weights_.reshape(100, -1)
    assert np.linalg.matrix_rank(np.hstack([weights.real, weights.imag])) < 10
    # A weight of its own for each bin would add 1/K of the noise, in K = 76 windows.
    assert np.median(left[:, 200:-200].var(axis=1)) < 0.5 / 76


def test_a_weak_line_in_one_channel_keeps_its_own_weights():
    _, left, tone = broadband_source_and_line(0.2)
    assert abs(2 * np.mean(left[0] * tone)) < 0.2 / 2


def test_broadband_interference_in_one_of_many_channels_goes():
    data = np.random.default_rng(0).standard_normal((101, 3000))
    truth = data[0].copy()
    data[0] += data[100]
    info = mne.create_info(101, 50.0, ["mag"] * 100 + ["ref_meg"])
    assert np.var(rn.FDAF(info=info).fit_transform(data)[0] - truth) < 0.2


def test_unrelated_drifts_are_not_subtracted():
    info = mne.create_info(6, 50.0, ["mag"] * 3 + ["ref_meg"] * 3)
    walks = np.random.default_rng(0).standard_normal((20, 6, 6000)).cumsum(axis=2)
    fooled = [rn.FDAF(info=info).fit(walk).weights_[..., 0].any() for walk in walks]
    assert sum(fooled) <= 2
