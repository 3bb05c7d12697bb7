import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_refnoise as rn

pytestmark = pytest.mark.filterwarnings("ignore:Ref.*raised the noise")

FILTERS = [rn.FDAF(), rn.FDAF(block=8), rn.ReferenceRegression(lags=0.02)]
# At the start, one sample, beside each other, and at the end.
BAD = np.array([(0, 200), (2000, 2001), (5000, 5500), (5510, 6000), (14500, 15000)])


def marked(data, info):
    onsets, durations = BAD[:, 0] / 500, np.ptp(BAD, axis=1) / 500
    raw = mne.io.RawArray(data, info)
    return raw.set_annotations(mne.Annotations(onsets, durations, "BAD"))


@pytest.mark.parametrize("model", FILTERS, ids=repr)
def test_junk_stays_inside_and_sound_data_get_no_steps(room, model):
    setting, is_bad = room(), np.zeros(15000, dtype=bool)
    for start, stop in BAD:
        is_bad[start:stop] = True
    data, info = setting.test.get_data(), setting.test.info
    cleaned = model.fit(setting.train).transform(marked(data, info)).get_data("mag")
    junk = np.random.default_rng(0).normal(1e-6, 1e-6, data.shape)
    spoilt = model.transform(marked(np.where(is_bad, junk, data), info)).get_data("mag")
    assert_allclose(spoilt[:, ~is_bad], cleaned[:, ~is_bad], rtol=0, atol=1e-20)

    left = cleaned - setting.truth
    left -= left.mean(axis=1, keepdims=True)
    assert left[:, is_bad].std() < 0.05 * setting.before.std(axis=1).mean()
    steps = np.diff(left)[:, np.diff(is_bad)]
    assert steps.std(axis=0).max() < np.diff(setting.truth).std()


def test_streaming_through_a_long_bad_span_gives_the_same(mixture, monkeypatch):
    raw = mixture(n_times=20000)[0].set_annotations(mne.Annotations(10, 75, "BAD"))
    model = rn.FDAF(ref_picks="misc").fit(raw)
    expected = model.transform(raw).get_data()
    monkeypatch.setattr("mne_refnoise.core.recording._CHUNK_VALUES", 3000)
    assert_allclose(model.stream(raw).get_data(), expected, rtol=0, atol=1e-9)


def test_a_fit_on_scraps_is_said_to_be_coarse(mixture):
    raw = mixture()[0]
    raw.set_annotations(mne.Annotations(np.arange(0, 30, 0.5), 0.1, "BAD"))
    with pytest.warns(rn.RefnoiseWarning, match="no stretch longer than 0.4 s"):
        rn.FDAF(ref_picks="misc").fit(raw)


@pytest.mark.parametrize("model", [*FILTERS, rn.ReferenceRegression()], ids=repr)
def test_a_dropout_puts_no_offset_between_its_sides(room, model):
    setting = room()
    data = setting.test.get_data()
    data[:, 7000:7500] = 0
    model.fit(setting.train)
    with pytest.warns(rn.RefnoiseWarning, match="stand still"):
        cleaned = model.transform(mne.io.RawArray(data, setting.test.info))
    assert_allclose(cleaned.get_data()[:, 7000:7500], 0, atol=1e-20)
    left = cleaned.get_data("mag") - setting.truth
    offsets = left[:, :7000].mean(axis=1) - left[:, 7500:].mean(axis=1)
    assert np.abs(offsets).mean() < setting.truth.std()


def test_a_sliding_fit_keeps_the_signal_in_a_scrap_between_bad_spans(mixture):
    raw, truth, _ = mixture()
    raw.set_annotations(mne.Annotations([5, 15.04], [10, 10], "BAD"))
    cleaned = rn.ReferenceRegression(ref_picks="misc", window=4).fit_transform(raw)
    assert np.std((cleaned.get_data("mag") - truth)[:, 3000:3008], 1).max() < 0.1
