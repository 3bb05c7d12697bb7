"""What the contract suite's cases do not reach: rarer ways for data to differ."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_refnoise as rn
from mne_refnoise.core.channels import projector
from mne_refnoise.core.eeg_reference import EegReference
from mne_refnoise.core.fit_conditions import FitConditions
from mne_refnoise.core.recording import Recording


@pytest.fixture(scope="module")
def room():
    raw = rn.simulation.simulate_room(6).raw
    return raw.add_proj(mne.compute_proj_raw(raw, n_mag=2))


def test_a_later_projector_is_allowed_for(room):
    model = rn.FDAF().fit(room)
    expected = model.transform(room).apply_proj().get_data()
    result = model.transform(room.copy().apply_proj()).get_data()
    assert_allclose(result, expected, rtol=0, atol=1e-6 * expected[:37].std())


def test_a_later_projector_beyond_the_picks_is_refused(room):
    model = rn.FDAF(picks=slice(5)).fit(room)
    with pytest.raises(ValueError, match="mix in channels"):
        model.transform(room.copy().apply_proj())


def test_projectors_of_other_channels_do_not_matter(room):
    eeg = np.random.default_rng(0).normal(0, 1e-5, (4, room.n_times))
    both = room.copy().del_proj()
    extra = mne.io.RawArray(eeg, mne.create_info(4, room.info["sfreq"], "eeg"))
    both.add_channels([extra], force_update_info=True)
    model = rn.FDAF().fit(both)
    projected = both.copy().set_eeg_reference(projection=True).apply_proj()
    expected = model.transform(both).get_data("mag")
    assert_allclose(model.transform(projected).get_data("mag"), expected, atol=1e-20)


def test_projectors_survive_single_precision_and_a_new_bad_channel(room, tmp_path):
    projected = room.copy().apply_proj()
    projected.save(tmp_path / "raw.fif")
    model = rn.FDAF().fit(projected)
    again = mne.io.read_raw(tmp_path / "raw.fif")
    again.info["bads"] = again.ch_names[:1]
    change = rn.quality.band_change(again, model.transform(again))
    assert change.median[-1] < -1


def reference_of(raw):
    return EegReference.of(Recording(raw))


@pytest.fixture
def eeg():
    data = np.random.default_rng(0).standard_normal((6, 1000))
    return mne.io.RawArray(data, mne.create_info([*"abcdef"], 100.0, "eeg"))


@pytest.mark.parametrize(
    "channels, name",
    [("average", "the average"), (["c"], "c"), (["e", "b"], "b and e")],
)
def test_the_reference_is_read_from_the_samples(eeg, channels, name):
    assert reference_of(eeg) == EegReference(False, "")
    assert reference_of(eeg.set_eeg_reference(channels)) == EegReference(True, name)


def test_a_dead_channel_is_no_reference(eeg):
    eeg[0] = 0
    assert reference_of(eeg) == EegReference(False, "")


@pytest.mark.parametrize(
    "channels, name", [("average", "the average"), (["e", "b"], "b and e")]
)
def test_a_reference_is_known_without_its_flag(eeg, channels, name):
    flagged = eeg.copy().set_eeg_reference(channels)
    exported = mne.io.RawArray(flagged.get_data().round(3), eeg.info)
    reference_of(flagged).check_same(reference_of(exported))
    with pytest.raises(ValueError, match=f"recorded reference.*{name}"):
        reference_of(eeg).check_same(reference_of(exported))


def test_the_reference_is_compared_under_the_same_projectors(eeg):
    eeg.add_proj(mne.compute_proj_raw(eeg, n_eeg=1)).apply_proj()
    conditions = FitConditions.of(Recording(eeg), eeg.ch_names, eeg.ch_names)
    conditions.check(Recording(eeg), eeg.ch_names, [])
    with pytest.raises(ValueError, match="recorded reference.*b and e"):
        conditions.check(Recording(eeg.set_eeg_reference(["b", "e"])), eeg.ch_names, [])


def test_a_hidden_reference_is_warned_of(eeg):
    hidden = eeg.copy().set_eeg_reference(["a"]).drop_channels("a")
    with pytest.warns(rn.RefnoiseWarning, match="may differ"):
        reference_of(eeg.set_eeg_reference()).check_same(reference_of(hidden))


def test_a_fit_on_a_few_channels_marks_none_as_bad(room):
    model = rn.FDAF().fit(room.copy().pick([*range(5), *range(37, 48)]))
    with pytest.warns(rn.RefnoiseWarning, match="MEG 006.*left uncleaned\\."):
        assert model.transform(room).info["bads"] == []


def test_marks_survive_anonymising_and_saving(room, tmp_path):
    once = room.copy().set_meas_date(1.6e9).refnoise.regress(ref_band=(50, 70))
    once.save(tmp_path / "once_raw.fif")
    mne.io.read_raw(tmp_path / "once_raw.fif").anonymize(9000).save(
        tmp_path / "raw.fif"
    )
    with pytest.raises(ValueError, match="already compensated, by ReferenceRegression"):
        rn.SyntheticGradiometer().fit(mne.io.read_raw(tmp_path / "raw.fif"))


def test_a_projector_given_twice_counts_once(room):
    twice = [*room.info["projs"], room.info["projs"][0]]
    expected = room.copy().apply_proj().get_data()
    found = projector(twice, room.ch_names) @ room.get_data()
    assert_allclose(found, expected, rtol=0, atol=1e-5 * expected[:37].std())


def test_channels_outside_the_picks_are_not_missed(room):
    model = rn.FDAF(picks=room.ch_names[:30]).fit(room.copy().drop_channels("MEG 035"))
    assert model.transform(room).info["bads"] == []


def test_a_channel_that_was_bad_in_a_projected_fit_may_be_good_later(room):
    fitted = room.copy()
    fitted.info["bads"] = ["MEG 003"]
    model = rn.FDAF().fit(fitted.apply_proj())
    with pytest.warns(rn.RefnoiseWarning, match="MEG 003.*marked as bad"):
        model.transform(room.copy().apply_proj())


@pytest.mark.filterwarnings("error")
def test_a_later_projector_does_not_pass_for_another_reference(eeg):
    eeg.set_eeg_reference(["a"])
    conditions = FitConditions.of(Recording(eeg), eeg.ch_names, eeg.ch_names)
    projs = mne.compute_proj_raw(eeg, n_eeg=1)
    projs[0]["data"]["data"][:] = 0.5, 0.5, 0.5, -0.5, 0, 0
    conditions.check(Recording(eeg.add_proj(projs).apply_proj()), *[eeg.ch_names] * 2)


def test_an_average_reference_by_projection_survives_a_dropped_channel(eeg):
    eeg.set_eeg_reference(projection=True).apply_proj()
    conditions = FitConditions.of(Recording(eeg), [*"ab"], [*"ab"])
    conditions.check(Recording(eeg.drop_channels("f")), [*"ab"], [])


def test_a_note_that_names_greek_channels_suits_older_fif_writers(room):
    named = room.copy().del_proj().rename_channels({"MEG 001": "α"})
    note = named.refnoise.fdaf(picks=["α"]).info["description"]
    assert note.isascii() and r"\u03b1" in note
