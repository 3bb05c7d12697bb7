import pytest

import mne_refnoise as rn
from mne_refnoise.io.bids.derivative import describe_dataset
from mne_refnoise.io.bids.paths import BidsFile


def carry_over(folder, participants):
    run = "sub-01/eeg/sub-01_task-a_eeg.edf"
    pair = [BidsFile.named(folder / root / run) for root in ("in", "out")]
    for file in pair:
        file.path.parent.mkdir(parents=True)
    (folder / "in/participants.tsv").write_text(participants)
    describe_dataset([pair])
    return folder / "out/participants.tsv"


def test_the_participants_who_were_cleaned_are_carried_over(tmp_path):
    copy = carry_over(tmp_path, "Participant ID\tage\nsub-01\t23\nsub-02\t31\n")
    assert copy.read_text() == "participant_id\tage\nsub-01\t23\n"


def test_participants_that_cannot_be_read_are_named(tmp_path):
    with pytest.warns(rn.RefnoiseWarning, match="participants.tsv is left out.*tabs"):
        assert not carry_over(tmp_path, "participant_id,age\nsub-01,23\n").exists()
