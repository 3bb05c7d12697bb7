import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_refnoise as rn
from mne_refnoise.io.bids.paths import BidsFile
from mne_refnoise.io.bids.sidecars import apply_sidecars, channel_rows

pytest.importorskip("mne_bids")
pytestmark = pytest.mark.filterwarnings("error")

RUN = "sub-01/eeg/sub-01_task-a_run-1"
CHANNELS = (
    "name\ttype\tunits\tstatus\nFz\tEEG\tµV\tgood\nCz\tEEG\tµV\tbad\nX\tVEOG\tµV\tn/a\n"
)
EVENTS = "onset\tduration\ttrial_type\n1.5\t0\ttoné\n3\t2\tBAD_move\n"


@pytest.fixture
def amended(tmp_path):
    """Write sidecars, given by their paths, and lay them over a recording."""

    def amend(files, annotations=None):
        (tmp_path / RUN).parent.mkdir(parents=True, exist_ok=True)
        for name, text in ({f"{RUN}_channels.tsv": CHANNELS} | files).items():
            (tmp_path / name).write_bytes(text.encode() if type(text) is str else text)
        info = mne.create_info(["Fz", "Cz", "X"], 100, "eeg")
        raw = mne.io.RawArray(np.zeros((3, 1000)), info, first_samp=700)
        raw.info["bads"] = ["Fz"]
        raw.set_annotations(annotations)
        apply_sidecars(raw, BidsFile.find(tmp_path / f"{RUN}_eeg.edf"))
        return raw

    return amend


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r"),
        lambda text: "\n" + text.replace("\t", " \t").replace("\n", "\t\n\t\t\n"),
        lambda text: text.replace("status", "Status").replace("bad", '"Bad"'),
        lambda text: text.replace("µV\tgood", '"µ"V\tgood'),
        lambda text: text.replace("trial_type", "Trial Type"),
        lambda text: text.replace("VEOG", "veog").replace("Cz", "CZ"),
    ],
)
def test_tables_as_editors_save_them(amended, saved):
    raw = amended(
        {f"{RUN}_channels.tsv": saved(CHANNELS), f"{RUN}_events.tsv": saved(EVENTS)}
    )
    assert raw.get_channel_types() == ["eeg", "eeg", "eog"] and raw.info["bads"] == [
        "Cz"
    ]
    assert list(raw.annotations.description) == ["toné", "BAD_move"]
    assert_allclose(raw.annotations.onset - raw.first_time, [1.5, 3])


@pytest.mark.parametrize(
    "name, text, message",
    [
        ("channels.tsv", CHANNELS.replace("\t", ";"), "separated by tabs"),
        ("channels.tsv", CHANNELS.replace("bad", "noisy"), "Cz the status 'noisy'"),
        ("channels.tsv", CHANNELS.replace("\tbad", ""), "Line 3 .* 3 cells"),
        ("events.tsv", EVENTS.replace("1.5", "0:01"), "'0:01'. Write a number"),
        ("eeg.json", '{"PowerLineFrequency": 50,}', "not valid JSON.*line 1"),
        ("eeg.json", '{"PowerLineFrequency": "50/60"}', "PowerLineFrequency"),
    ],
)
def test_what_cannot_be_understood_is_refused(amended, name, text, message):
    with pytest.raises(ValueError, match=message):
        amended({f"{RUN}_{name}": text})


@pytest.mark.parametrize(
    "name, text, message",
    [
        ("channels.tsv", CHANNELS.encode("cp1252"), "not in UTF-8"),
        ("channels.tsv", CHANNELS + "Oz\tEEG\tµV\tbad\n", "match no channel.*Oz"),
        ("channels.tsv", CHANNELS.replace("VEOG", "EGG"), "EGG is no BIDS"),
        ("events.tsv", EVENTS.replace("1.5", "1500"), "1 event outside"),
        ("events.tsv", EVENTS.replace("1.5", "1,5"), "decimal point"),
        ("events.tsv", EVENTS.replace("1.5", ""), "1 event without an onset"),
    ],
)
def test_what_is_doubtful_is_named(amended, name, text, message):
    with pytest.warns(rn.RefnoiseWarning, match=message):
        amended({f"{RUN}_{name}": text})


def test_a_typographic_minus(amended):
    events = EVENTS.replace("3\t2", "\N{MINUS SIGN}1\t3")
    first = amended({f"{RUN}_events.tsv": events}).annotations[0]
    assert (first["description"], first["duration"]) == ("BAD_move", 2)


def test_a_label_matches_however_its_accent_is_composed(tmp_path):
    (path := tmp_path / f"{RUN}_channels.tsv").parent.mkdir(parents=True)
    path.write_text(CHANNELS.replace("Cz", "Re\N{COMBINING ACUTE ACCENT}f"), "utf-8")
    rows, _ = channel_rows(["Réf"], BidsFile.find(tmp_path / f"{RUN}_eeg.edf"))
    assert rows["Réf"]["status"] == "bad"


def test_opm_references_are_told_by_their_type(tmp_path):
    (tmp_path / RUN).parent.mkdir(parents=True)
    (tmp_path / f"{RUN}_channels.tsv").write_text(
        "name\ttype\na\tMEGMAG\nb\tMEGREFMAG\n"
    )
    raw = mne.io.RawArray(np.zeros((2, 9)), mne.create_info(["a", "b"], 100, "mag"))
    coils = [ch["coil_type"] for ch in raw.info["chs"]]
    apply_sidecars(raw, BidsFile.find(tmp_path / f"{RUN}_eeg.edf"))
    assert raw.get_channel_types() == ["mag", "ref_meg"]
    assert [ch["coil_type"] for ch in raw.info["chs"]] == coils


def test_inheritance(amended):
    raw = amended(
        {
            "task-a_eeg.json": '{"PowerLineFrequency": 60}',
            "task-b_eeg.json": '{"PowerLineFrequency": 50}',
            f"{RUN}_eeg.json": '{"TaskName": "a"}',
            "task-a_events.tsv": EVENTS,
            f"{RUN}1_events.tsv": EVENTS.replace("toné", "of run 11"),
            f"{RUN}_acq-x_events.tsv": EVENTS.replace("toné", "of another acquisition"),
        }
    )
    assert raw.info["line_freq"] == 60 and "toné" in raw.annotations.description


def test_the_files_own_annotations_stay_and_are_not_doubled(amended):
    own = mne.Annotations([1.5, 3, 6], [0, 0.5, 0], ["toné", "BAD_move", "EDGE"])
    marks = amended({f"{RUN}_events.tsv": EVENTS}, own).annotations
    assert list(zip(marks.description, marks.duration, strict=True)) == [
        *(("toné", 0), ("BAD_move", 0.5), ("BAD_move", 2), ("EDGE", 0))
    ]
