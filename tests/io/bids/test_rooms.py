"""The choice of a room needs names and sidecars only, so most files are empty."""

import json
from datetime import UTC, datetime

import mne
import numpy as np
import pytest

import mne_refnoise as rn
from mne_refnoise.io.bids.paths import BidsFile
from mne_refnoise.io.bids.rooms import empty_room

pytestmark = pytest.mark.filterwarnings("error")


def room(session, rest="meg.fif"):
    stem = f"sub-emptyroom_ses-{session}_task-noise"
    return f"sub-emptyroom/ses-{session}/meg/{stem}_{rest}"


def own(rest):
    return f"sub-01/meg/sub-01_task-noise_{rest}"


@pytest.fixture
def choose(tmp_path):
    """Lay out a run and some rooms, and return the name of the one chosen."""

    def chosen(rooms, entities="", time="2020-03-02T15:30:00Z", named=None):
        stem = f"sub-01_task-a{entities}_meg"
        files = dict.fromkeys([*rooms, f"sub-01/meg/{stem}.fif"], "") | {
            f"sub-01/meg/{stem}.json": json.dumps({"AssociatedEmptyRoom": named}),
            "sub-01/sub-01_scans.tsv": f"filename\tacq_time\nmeg/{stem}.fif\t{time}\n",
        }
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            if not (tmp_path / name).exists():
                (tmp_path / name).write_text(text)
        run = BidsFile.named(tmp_path / f"sub-01/meg/{stem}.fif")
        return empty_room(run).relative_to(tmp_path).as_posix()

    return chosen


@pytest.mark.parametrize(
    "entities, right, others",
    [
        ("", room(20200302), [room(20200303), room(20200301)]),
        ("_acq-x_run-2", own("meg.fif"), [room(20200302)]),
        ("_run-2", own("run-02_meg.fif"), [own("run-01_meg.fif"), room(20200302)]),
        ("", own("split-01_meg.fif"), [own("split-02_meg.fif"), own("meg.json")]),
        ("_proc-sss", room(20200305, "proc-sss_meg.fif"), [room(20200302)]),
        ("", room(20200305), [room(20200302, "proc-sss_meg.fif")]),
        ("", room(20200305), [room(20200302, "acq-crosstalk_meg.fif")]),
    ],
)
def test_the_right_room(choose, entities, right, others):
    assert choose([right, *others], entities, named="n/a") == right


@pytest.mark.parametrize(
    "name, inside, found",
    [
        ("meg.fif", "split-01_meg.fif", "split-01_meg.fif"),
        ("meg.ds", "meg.ds/a.meg4", "meg.ds"),
        ("meg.pdf", "meg/c,rfDC", "meg"),
    ],
)
def test_a_named_room_goes_first(choose, name, inside, found):
    rooms = [room(20190101, inside), own("meg.fif")]
    assert choose(rooms, named=f"bids::{room(20190101, name)}") == room(20190101, found)


def test_no_other_room_stands_in_for_the_named_one(choose):
    with pytest.raises(FileNotFoundError, match="20190101.* is not there"):
        choose([room(20200302)], named=room(20190101))


def test_dates_in_the_header(choose, tmp_path):
    raw = mne.io.RawArray(np.zeros((1, 10)), mne.create_info(1, 100.0, "mag"))
    for session, day in (("a", 9), ("b", 3), ("c", 20)):
        (path := tmp_path / room(session)).parent.mkdir(parents=True)
        raw.set_meas_date(datetime(2020, 3, day, tzinfo=UTC)).save(path)
    assert choose([]) == room("b")


def test_a_distant_room_is_named(choose):
    with pytest.warns(rn.RefnoiseWarning, match="366 days"):
        choose([room(20190302)])


def test_a_date_that_a_spreadsheet_has_respelt_is_named(choose):
    with pytest.warns(rn.RefnoiseWarning, match="scans.tsv.*not used.*02/03/2020"):
        choose([room(20200302)], time="02/03/2020 15:30")


def test_a_tie_is_named(choose):
    with pytest.warns(rn.RefnoiseWarning, match="run-2 would suit as well"):
        assert choose([own("run-1_meg.fif"), own("run-2_meg.fif")]).count("run-1")


def test_no_guess_without_a_date(choose):
    assert choose([room(20200302)], time="n/a") == room(20200302)
    with pytest.raises(ValueError, match="no date"):
        choose([room(20200303)], time="n/a")
