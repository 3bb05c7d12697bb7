import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_refnoise as rn
from mne_refnoise.core import mne_private
from mne_refnoise.core.channels import projector
from mne_refnoise.core.messages import warn
from mne_refnoise.core.recording import Recording
from mne_refnoise.core.streaming import BlockReader


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr("mne_refnoise.core.recording._CHUNK_VALUES", 1)


@pytest.fixture
def raw():
    data = np.random.default_rng(0).standard_normal((3, 5000))
    data[:2] += 3 * data[2]
    info = mne.create_info([*"abc"], 100.0, ["mag", "mag", "ref_meg"])
    info["chs"][0]["cal"] = 0.25
    return mne.io.RawArray(data, info, first_samp=250)


def streamed(raw, compute):
    reader = BlockReader(Recording(raw), np.arange(2), compute, False)
    return mne_private.ComputedRaw(raw, reader)


def copying(raw, starts):
    """Return a stream that computes its first two channels by copying them."""

    def compute(recording):
        starts.append(1)
        return recording.chunks(np.arange(2), recording.segments)

    return streamed(raw, compute)


def test_a_stream_behaves_like_a_file(raw):
    raw.add_proj(mne.compute_proj_raw(raw, n_mag=1, n_grad=0, n_eeg=0))
    data, stream = raw.get_data(), copying(raw, [])
    assert stream.first_samp == 250
    assert_array_equal(stream.copy().crop(1).pick("b").get_data(), data[1:2, 100:])
    expected = projector(raw.info["projs"], raw.ch_names) @ data
    assert_allclose(stream.apply_proj().get_data(), expected, atol=1e-6)


def test_a_later_fit_does_not_change_a_stream(raw):
    model = rn.ReferenceRegression(lags=0.02).fit(raw)
    expected, stream = model.transform(raw).get_data(), model.stream(raw)
    model.set_params(lags=0).fit(raw)
    assert_array_equal(stream.copy().load_data().get_data(), expected)


def test_reading_at_random_computes_three_times_at_most(raw):
    stream, data = copying(raw, starts := []), raw.get_data()
    assert_array_equal(stream.get_data("c"), data[2:])
    assert not starts
    for start in np.random.default_rng(0).integers(4999, size=40):
        stop = min(start + start % 700 + 1, 5000)
        assert_array_equal(
            stream.get_data([2, 0], start, stop), data[[2, 0], start:stop]
        )
    assert len(starts) == 3


def test_a_chain_computes_each_link_once(raw):
    model = rn.ReferenceRegression().fit(raw)
    chain = model.stream(copying(raw, starts := []))
    assert_array_equal(chain.get_data(), model.transform(raw).get_data())
    assert len(starts) == 1


def test_a_link_that_filters_steps_back_without_a_new_start(raw):
    stream = copying(raw, starts := [])
    for start in range(200, 4700, 200):
        stream.get_data(None, start - 200, start + 400)
    assert len(starts) == 1


def test_a_stream_gives_the_closing_warnings_of_its_method(raw):
    def compute(recording):
        yield from recording.chunks(np.arange(2), recording.segments)
        warn("Some events were left.")

    stream = streamed(raw, compute)
    with pytest.warns(rn.RefnoiseWarning, match="were left"):
        stream.load_data()


def test_a_stream_can_be_read_again_after_an_interruption(raw):
    interruptions = [KeyboardInterrupt]

    def compute(recording):
        for start, block in recording.chunks(np.arange(2), recording.segments):
            if start > 1000 and interruptions:
                raise interruptions.pop()
            yield start, block

    stream = streamed(raw, compute)
    with pytest.raises(KeyboardInterrupt):
        stream.get_data()
    assert_array_equal(stream.get_data(start=1000), raw.get_data(start=1000))
