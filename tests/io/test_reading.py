"""Whatever MNE reads is read, and a refusal names its cause."""

import struct
import sys
import warnings

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from numpy.testing import assert_allclose
from scipy.io import loadmat, savemat

import mne_refnoise as rn
from mne_refnoise.core.recording import Recording
from mne_refnoise.io.errors import NotARecordingError
from mne_refnoise.io.formats import is_bti, looks_like_recording
from mne_refnoise.io.sources import source_files

pytestmark = pytest.mark.filterwarnings("error")
PERSYST = (
    "[FileInfo]\nFile=a.dat\nSamplingRate=100\nCalibration=0.1\nWaveformCount=1\n"
    "DataType=7\n[Patient]\nSex=\nHand=\nBirthDate=01/02/70\nTestDate=03/02/2020\n"
    "TestTime=10:00:00\n[ChannelMap]\nCz=1\n"
    "[SampleTimes]\n0=36000.0\n300=36003.01\n600=36066.01\n[Comments]\n"
)


@pytest.fixture
def fif(tmp_path, smooth_noise):
    raw = mne.io.RawArray(smooth_noise(2, 1000), mne.create_info(2, 100.0, "eeg"))
    return raw.save(tmp_path / "a_raw.fif")[0]


def refusal(path, **options):
    with pytest.raises((ValueError, OSError)) as caught:
        rn.read_recording(path, **options)
    return str(caught.value).replace(str(path.parent), "")


def table(**columns):
    return np.rec.fromarrays(
        [np.array(c, object) for c in columns.values()], names=[*columns]
    )


def eeglab(path, data, **fields):
    n_channels, n_times, *n_trials = data.shape
    shape = {
        "nbchan": n_channels,
        "pnts": n_times,
        "trials": n_trials[0] if n_trials else 1,
    }
    times = {"srate": 100.0, "xmin": 0.0, "xmax": (n_times - 1) / 100}
    labels = table(labels=["Fp1", "Cz"])
    savemat(
        path,
        {"EEG": {"data": data, "chanlocs": labels} | shape | times | fields},
        False,
    )
    return path


def test_epoched_eeglab(tmp_path, smooth_noise):
    data, numbers = smooth_noise(2, 150).reshape(2, 50, 3), [1, 2, 3]
    path = eeglab(
        tmp_path / "a.set",
        data,
        event=table(type=["go;1"] * 3, latency=[1.0, 51.0, 101.0], epoch=numbers),
        epoch=table(event=numbers, eventtype=["go;1"] * 3, eventlatency=[0.0] * 3),
    )
    with pytest.warns(rn.RefnoiseWarning, match="semicolons"):
        output = rn.write_recording(rn.read_recording(path), tmp_path / "a-epo.fif")[0]
    back = mne.read_epochs(output)
    assert_allclose(back.get_data(), 1e-6 * data.transpose(2, 0, 1), 1e-6)
    assert back.event_id == {"go,1": 1}


def test_eeglab_boundaries_are_joins_whatever_they_cut_out(tmp_path, smooth_noise):
    events = table(type=["boundary"] * 2, latency=[101.5, 202.5], duration=[50.0] * 2)
    path = eeglab(tmp_path / "a.set", smooth_noise(2, 400), event=events)
    with pytest.warns(rn.RefnoiseWarning, match="boundary"):
        raw = rn.read_recording(path)
    assert Recording(raw).good == [(0, 101), (101, 202), (202, 400)]


@pytest.mark.parametrize("n_times", [0, 2**31 - 9])
@pytest.mark.parametrize(
    ("dtype", "size"), [("<i2", 40), ("<i2", 4e3), ("<i4", 40), ("<i4", 4e5)]
)
def test_the_width_of_neuroscan_samples(
    tmp_path, make_cnt, smooth_noise, dtype, size, n_times
):
    if not mne.utils.check_version("mne", "1.12") and n_times:
        pytest.skip("this MNE cannot count the samples anew")
    digital = (size * smooth_noise(5, 3000)).round()
    path = make_cnt(tmp_path / "a.cnt", digital, dtype, n_times)
    name = np.dtype(dtype).name
    with pytest.warns(rn.RefnoiseWarning, match=f"look like {name}"):
        guessed = rn.read_recording(path)
    for raw in (guessed, rn.read_recording(path, data_format=name)):
        assert_allclose(raw.get_data(), 1e-6 * digital, 1e-6)


def test_neuroscan_samples_that_tell_nothing(tmp_path, make_cnt):
    path = make_cnt(tmp_path / "a.cnt", np.zeros((4, 1000)), "<i2")
    assert "data_format=int16" in refusal(path)
    assert "no option width. It has eog" in refusal(path, data_format="int16", width=2)


def test_egi_simple_binary(tmp_path, smooth_noise):
    data = smooth_noise(3, 500)
    header = struct.pack(
        ">i6hi5hih", 4, 2020, 3, 2, 10, 0, 0, 0, 250, 3, 1, 0, 0, 500, 0
    )
    (path := tmp_path / "a.raw").write_bytes(header + data.T.astype(">f4").tobytes())
    assert looks_like_recording(path)
    assert_allclose(rn.read_recording(path).get_data(), 1e-6 * data, 1e-6)
    other = path.rename(tmp_path / "a.xyz")
    assert "reader=" in refusal(other)
    assert rn.read_recording(other, reader="read_raw_egi").n_times == 500
    assert "no reader read_cov" in refusal(other, reader="read_cov")
    path.write_bytes(other.read_bytes()[:-100])
    assert "Cannot read" in refusal(path)


@pytest.mark.parametrize(
    ("encoding", "newline"),
    [
        ("utf-8", "\n"),
        ("utf-8-sig", "\r\n"),
        ("cp1252", "\r\n"),
        ("utf-16", "\r\n"),
        ("utf-8", " \r"),
    ],
)
def test_brainvision_as_editors_save_it(tmp_path, make_brainvision, encoding, newline):
    markers = ["Comment,geöffnet,251,1,0", "New Segment,,501,1,0,20200302101000000000"]
    path = make_brainvision(tmp_path / "a.vhdr", markers, encoding=encoding)
    for file in (path, path.with_suffix(".vmrk")):
        file.write_bytes(
            file.read_text(encoding).replace("\n", newline).encode(encoding)
        )
    raw = rn.read_recording(path)
    assert (raw.ch_names, raw.get_channel_types()) == (["Fp1", "Réf"], ["eeg", "eeg"])
    assert raw.annotations.description[0] == "Comment/geöffnet"
    assert raw.info["meas_date"].year == 2020
    assert Recording(raw).segments == [(0, 500), (500, 1000)]
    assert set(source_files(raw)) == set(tmp_path.iterdir())
    assert [p.name for p in tmp_path.iterdir() if looks_like_recording(p)] == ["a.vhdr"]


def test_renamed_and_incomplete_brainvision(tmp_path, make_brainvision):
    make_brainvision(tmp_path / "a.vhdr", ["Stimulus,S  1,9,1,0"], "DataPoints=1000\n")
    for path in list(tmp_path.iterdir()):
        path.rename(path.with_stem("b"))
    samples = tmp_path / "b.eeg"
    with pytest.warns(rn.RefnoiseWarning, match="which is missing. Reading b"):
        assert len(rn.read_recording(samples).annotations) == 1
    samples.write_bytes(samples.read_bytes()[:4000])
    assert "truncated (it holds 500 of 1000" in refusal(header := tmp_path / "b.vhdr")
    header.write_bytes(header.read_bytes().replace(b"MULTIPLEXED", b"VECTORIZED"))
    assert "truncated" in refusal(header, allow_truncated=True)  # channels would mix
    samples.unlink()
    assert "belongs with it is missing" in refusal(tmp_path / "b.vhdr")


@pytest.mark.parametrize("name", ["a.lay", "renamed.lay"])
def test_pauses_of_persyst(tmp_path, smooth_noise, name):
    (100 * smooth_noise(1, 1000)).astype("<i4").tofile(tmp_path / "a.dat")
    (path := tmp_path / name).write_text(PERSYST)
    assert Recording(mne.io.read_raw(path).crop(1)).segments == [(0, 500), (500, 900)]
    texts = rn.read_recording(path).annotations.description
    assert list(texts) == ["BAD boundary (pause of 60 s)", "EDGE boundary"]


def test_persyst_in_the_code_page_of_windows(tmp_path):
    np.arange(1000, dtype="<i4").tofile(samples := tmp_path / "Müller.dat")
    text = PERSYST.replace("a.dat", samples.name) + "2.0,0.0,0,100,fermé\n"
    (path := tmp_path / "Müller.lay").write_text(text, "cp1252", newline="\r\n")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*read as Windows-1252")  # by the locale
        raw = rn.read_recording(path)
    assert list(raw.annotations.description)[::2] == ["fermé", "EDGE boundary"]
    np.testing.assert_allclose(raw.get_data()[0], 1e-7 * np.arange(1000))
    assert set(source_files(raw)) == {path, samples}


@pytest.mark.parametrize("name", ["c,rfDC", "c,rfhp0.1Hz", "0", "renamed"])
def test_bti_files_go_to_mnes_reader_with_their_config(fif, monkeypatch, name):
    calls, raw, folder = [], mne.io.read_raw(fif), fif.parent
    monkeypatch.setattr(mne.io, "read_raw_bti", lambda *args: calls.append(args) or raw)
    for file in (name, "config"):
        (folder / file).write_bytes(b"1")
    assert rn.read_recording(folder / name) is raw
    assert calls == [(folder / name, folder / "config", None)]
    assert is_bti(folder / name) == (name != "renamed")  # which a study would find
    if name != "renamed":
        assert rn.read_recording(folder) is raw  # as BIDS names it


def test_a_file_is_called_truncated_only_when_it_is(fif, make_edf):
    whole = fif.read_bytes()
    fif.write_bytes(whole[:-16])  # without the closing tag, as some programs write
    assert rn.read_recording(fif).n_times == 1000
    edf = make_edf(fif.with_name("a.edf"), {"Cz": 100}, 10)
    for path in (fif, edf):
        path.write_bytes(path.read_bytes()[: -520 if path is fif else -9])
        assert "truncated" in refusal(path)
    with pytest.warns(rn.RefnoiseWarning, match="truncated|Number of records"):
        assert rn.read_recording(edf, allow_truncated=True).n_times == 900
    for path in (fif, edf):
        path.write_bytes(b"foreign bytes" * 99)
        assert "damaged" in refusal(path)


def test_missing_samples_are_noticed_before_any_work(tmp_path, smooth_noise):
    path = eeglab(tmp_path / "a.set", np.zeros((2, 400)))
    fields = loadmat(path, simplify_cells=True)["EEG"]
    fields |= {"data": "a.fdt", "chanlocs": table(labels=["Fp1", "Cz"])}
    savemat(path, {"EEG": fields}, False)
    smooth_noise(2, 300).astype("<f4").tofile(tmp_path / "a.fdt")
    assert "truncated (its last samples" in refusal(path)
    (eximia := tmp_path / "a.nxe").write_bytes(bytes(128 * 100 - 6))
    assert "truncated" in refusal(eximia)


def test_an_ordinary_brainvision_file_goes_on_to_bids(tmp_path, make_brainvision):
    mne_bids = pytest.importorskip("mne_bids")  # which opens the header again
    raw = rn.read_recording(make_brainvision(tmp_path / "a.vhdr"))
    path = mne_bids.BIDSPath(subject="1", task="a", root=tmp_path / "bids")
    assert mne_bids.write_raw_bids(raw, path, verbose="error").fpath.exists()


def test_epochs_of_early_mne_in_a_file_that_was_edited_in_place(fif):
    epochs = mne.make_fixed_length_epochs(mne.io.read_raw(fif), preload=True)
    epochs.save(path := fif.with_name("a-epo.fif"))
    data = bytearray(path.read_bytes())
    for kind in (FIFF.FIFF_BLOCK_START, FIFF.FIFF_BLOCK_END):
        tag = struct.pack(">4i", kind, FIFF.FIFFT_INT, 4, 0)
        data = data.replace(
            tag + FIFF.FIFFB_MNE_EPOCHS.to_bytes(4), tag + b"\0\0\0\x7a"
        )
    # MNE-C appends a new tag, and leads there and back. The second tag spans 36 to 56.
    struct.pack_into(">i", data, 48, len(data))
    path.write_bytes(data + struct.pack(">4i", FIFF.FIFF_NOP, 0, 0, 56))
    assert_allclose(rn.read_recording(path).get_data(), epochs.get_data())


def test_intact_files_are_not_called_damaged(tmp_path, make_edf):
    mne.write_events(events := tmp_path / "a-eve.fif", np.array([[1, 0, 1]]))
    hypnogram = make_edf(
        tmp_path / "hypnogram.edf", {}, notes=[(0, b"+0\x14Sleep stage W")]
    )
    for path, held in ((events, "events"), (hypnogram, "annotations alone")):
        with pytest.raises(NotARecordingError, match=held):
            rn.read_recording(path)
    wide = make_edf(tmp_path / "a.bdf", {"Cz": 100}).rename(tmp_path / "a.edf")
    (link := tmp_path / "link.edf").symlink_to("absent")
    (pointer := tmp_path / "pointer.edf").write_text(
        "version https://git-lfs.github.com"
    )
    (lone := tmp_path / "c,rfDC").write_bytes(b"1")
    causes = {
        make_edf(tmp_path / "a.rec", {"Cz": 100}): "end in .edf",
        wide: "end in .bdf",
        link: "datalad get",
        pointer: "git lfs",
        lone: "config",
    }
    for path, cause in causes.items():
        assert cause in refusal(path)
        assert "damaged" not in refusal(path)


@pytest.mark.parametrize(
    ("name", "start", "package"),
    [
        ("a.cnt", b"RIFF", "antio"),
        ("a.nedf", b"<", "defusedxml"),
        ("a.set", b"MATLAB 7.3".ljust(124) + b"\0\x02IM", "pymatreader"),
    ],
)
def test_a_missing_package_is_named(tmp_path, monkeypatch, name, start, package):
    monkeypatch.setitem(sys.modules, package, None)
    (path := tmp_path / name).write_bytes(start.ljust(20_000, b"\0"))
    assert refusal(path).endswith(f"pip install {package}")


def test_epoched_kit(data_dir, tmp_path):
    raw = mne.io.read_raw_kit(source := data_dir / "meg" / "MQKIT_125_2sec.con")
    data = bytearray(source.read_bytes())
    (settings,), length = struct.unpack_from("<I", data, 128), raw.n_times // 4
    struct.pack_into("<id4i", data, settings, 3, raw.info["sfreq"], length, 100, 1, 4)
    (path := tmp_path / "a.sqd").write_bytes(data)
    epochs = rn.read_recording(path)
    assert epochs.tmin == -100 / raw.info["sfreq"]
    assert_allclose(np.hstack(epochs.get_data("mag")), raw.get_data("mag"))


def test_any_span_of_a_nihon_kohden_file_with_pauses_is_read(tmp_path, smooth_noise):
    content, tenths = bytearray(0x17FE), (11, 27, 9)
    content[:16] = content[0x81:0x91] = b"EEG-1100A V01.00"
    struct.pack_into("<BI", content, 0x91, 1, 0x400)
    content[0x411] = len(tenths)
    for index, length in enumerate(tenths):
        struct.pack_into("<I", content, 0x412 + 20 * index, len(content))
        content += struct.pack("<B25xHI6xB10x", 1, 100, length, 1)
        samples = 2**15 + 99 * smooth_noise(2, 10 * length, index)
        content += samples.T.astype("<u2").tobytes()
    (path := tmp_path / "a.EEG").write_bytes(content)
    with pytest.warns(rn.RefnoiseWarning, match="21E|PNT|LOG"):
        raw, whole = rn.read_recording(path), rn.read_recording(path, preload=True)
    assert Recording(raw).segments == [(0, 110), (110, 380), (380, 470)]
    assert_allclose(raw.get_data(start=50, stop=400), whole.get_data()[:, 50:400])
    back = mne.io.read_raw(rn.write_recording(raw, tmp_path / "a_raw.fif")[0])
    assert_allclose(back.get_data(), whole.get_data(), rtol=1e-6)
