import edfio
import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from mne_refnoise import RefnoiseWarning, read_recording
from mne_refnoise.core.recording import Recording

pytestmark = pytest.mark.filterwarnings("error")


def signal(n_channels=16, n_times=3000, seed=0, pole=0.95):
    noise = np.random.default_rng(seed).standard_normal((n_channels, n_times))
    return lfilter([1], [1, -pole], noise)


def recording(data):
    return Recording(data, mne.create_info(data.shape[-2], 250.0, "eeg"), dropouts=True)


@settings(max_examples=150)
@given(
    st.sampled_from([0, 254, 255, 256, 257, 258, 259, 500, 2900]),
    st.sampled_from([3, 4, 100, 255, 256, 1800]),
    st.sampled_from([0, 1e3]),
)
def test_zeros_are_found_to_the_sample_at_any_chunk_edge(start, length, offset):
    data, stop = (10 * signal() + offset).round(), min(start + length, 3000)
    data[:, start:stop] = 0
    with pytest.MonkeyPatch.context() as patch, pytest.warns(RefnoiseWarning):
        patch.setattr("mne_refnoise.core.recording._CHUNK_VALUES", 1)
        found = recording(data)
    assert found.dropouts == [(start, stop)]
    assert (start, stop) in found.segments
    assert (start, stop) not in found.good


@pytest.mark.parametrize("level", ["zero", "last", "rail"])
def test_a_dropout_beside_channels_that_go_on(level):
    data = signal()
    data[:6], data[6] = 0, np.nan  # never connected
    data[7] = np.arange(3000) // 700  # a marker
    still = data[10:, 1000:1200]  # two auxiliary channels go on
    still[:] = {"zero": 0, "last": still[:, :1], "rail": 500}[level]
    with pytest.warns(RefnoiseWarning, match="at 4.00-4.80 s"):
        assert recording(data).dropouts == [(1000, 1200)]


def test_dropouts_in_quick_succession():
    data = signal() + 100
    data[:, 1000:1100] = data[:, 1110:1200] = 0
    with pytest.warns(RefnoiseWarning):
        assert recording(data).dropouts == [(1000, 1100), (1110, 1200)]


def test_an_annotated_dropout_is_not_warned_of():
    data = signal()
    data[:, 1000:1200] = 0
    raw = mne.io.RawArray(data, mne.create_info(16, 250.0, "eeg"))
    raw.annotations.append(4.003, 0.8, "BAD_lost")
    assert Recording(raw, dropouts=True).dropouts == [(1000, 1200)]


def test_epochs_stay_whole_but_their_dropouts_are_not_good():
    data = signal().reshape(16, 10, 300).swapaxes(0, 1).copy()
    data[2], data[5, :, 100:200] = 0, 0
    with pytest.warns(RefnoiseWarning, match="epoch 2, .* epoch 5.*drop these"):
        found = recording(data)
    assert len(found.segments) == 10
    assert found.dropouts == [(600, 900), (1600, 1700)]
    assert sum(stop - start for start, stop in found.good) == 2600


def look_alikes():
    times = np.arange(3000)
    for n_channels in (1, 2, 8, 64):
        for step in (0.5, 1, 3, 30):
            coarse = (signal(n_channels, 20_000, pole=0.999) / step).round()
            yield f"{n_channels} channels in steps of {step}", coarse
    yield (
        "a quiet spell",
        (signal() * np.where(abs(times - 1500) < 400, 0.3, 10)).round(),
    )
    yield "each sample four times", signal(64).repeat(4, axis=1)
    yield "clipped peaks", (signal(2) + 60 * np.sin(times / 40)).clip(-50, 50)
    yield "a square wave", np.tile(times // 125 % 2 - 0.5, (16, 1))
    yield (
        "calibration, then EEG",
        np.where(times < 1000, times // 125 % 2 * 50, signal()),
    )
    square = np.convolve(times // 125 % 2 * 50, np.ones(8) / 8, "same")
    yield "calibration with slow edges", np.where(times < 940, square, signal())
    yield "16 channels of two bits", (0.6 * signal(16, 20_000, pole=0)).round()
    bump = np.where(times > 500, np.exp(-(((times - 1500) / 200) ** 2)), 0)
    yield "a field without noise", np.outer(np.arange(1, 17), bump)
    bump = np.where(abs(times - 1500) < 1000, np.sin((times - 500) * np.pi / 200), 0)
    yield "a burst without noise", np.outer(np.arange(1, 17), bump)
    held = signal()
    held[:, 1001:1005] = held[:, 1000:1001]
    yield "a lost packet, filled in", held
    held = signal()
    held[:4, 1000:2000] = 0
    yield "a few loose channels", held


@pytest.mark.parametrize(
    "data", [pytest.param(d, id=name) for name, d in look_alikes()]
)
def test_what_is_no_dropout(data):
    assert not recording(data).dropouts


@pytest.mark.parametrize(
    "data, most_read",
    [(signal(64, 20_000), 0.2), (signal(1, 20_000).round(), 3)],
    ids=["a few of many channels", "not each repeat of one coarse channel"],
)
def test_the_search_reads_little(tmp_path, monkeypatch, data, most_read):
    raw = mne.io.RawArray(data, mne.create_info(len(data), 250.0, "eeg"))
    raw, read, sizes = (
        mne.io.read_raw(raw.save(tmp_path / "a_raw.fif")[0]),
        Recording.read,
        [],
    )

    def counted(self, rows, start, stop):
        sizes.append(len(rows) * (stop - start))
        return read(self, rows, start, stop)

    monkeypatch.setattr(Recording, "read", counted)
    Recording(raw, dropouts=True)
    assert sum(sizes) < most_read * data.size and len(sizes) < 50


def test_slow_signals_of_an_edf_do_not_hide_a_dropout(tmp_path):
    eeg, slow = 10 * signal(6, 5000), signal(8, 500, seed=1)
    eeg[:, 2000:2500] = 0
    signals = [
        edfio.EdfSignal(row, rate, label=f"{rate} Hz {index}")
        for rows, rate in ((eeg, 250), (slow, 25))
        for index, row in enumerate(rows)
    ]
    edfio.Edf(signals).write(tmp_path / "sleep.edf")
    with pytest.warns(RefnoiseWarning, match="at 8.00-10.00 s"):
        Recording(read_recording(tmp_path / "sleep.edf"), dropouts=True)
