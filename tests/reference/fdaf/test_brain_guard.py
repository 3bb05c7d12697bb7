"""What the references see of the brain stays, and what only resembles it goes."""

from types import SimpleNamespace

import mne
import numpy as np
import pytest

import mne_refnoise as rn

pytestmark = pytest.mark.filterwarnings("ignore:.*derived from the signal")


def simulate(interference, duration=30, info=None, seed=4, **params):
    info = info or rn.dros37_info(200)
    return rn.simulation.simulate_room(
        duration, info=info, interference=interference, room=seed, seed=seed, **params
    )


def error_db(model, room):
    left = model.fit_transform(room.raw).get_data("mag")
    truth = room.truth[: len(left)]
    return 10 * np.log10((left - truth).var(axis=1).mean() / truth.var())


def brain_altered(model, room):
    brain = mne.io.RawArray(room.parts["ongoing"], room.raw.info)
    lost = brain.get_data("mag") - model.transform(brain).get_data("mag")
    return lost.std() / brain.get_data("mag").std()


def test_the_brain_is_spared_beside_stronger_interference_in_its_band():
    room = simulate(["intermittent"], ref_noise=0.3)
    assert brain_altered(rn.FDAF().fit(room.raw), room) < 0.25


def test_a_strong_rhythm_is_spared_if_it_accounts_for_what_the_references_see():
    room = simulate(["drift", "mains", "vibration"], seed=31, ref_noise=0.3)
    assert brain_altered(rn.FDAF().fit(room.raw), room) < 0.15


def test_unused_references_offset_the_brain_in_the_used_ones():
    room = simulate(["drift", "intermittent"])
    blind = room.raw.copy()
    for channel in blind.info["chs"][37:]:
        channel["loc"][:] = np.nan
    with_places, without = (rn.FDAF().fit(raw) for raw in (room.raw, blind))
    assert brain_altered(with_places, room) < 0.7 * brain_altered(without, room)


def test_offsetting_raises_no_band_when_references_are_noisy():
    room = simulate(["intermittent"], 240, ref_noise=100)
    change = rn.quality.band_change(room.raw, rn.FDAF().fit_transform(room.raw))
    assert change.median.max() < 0.1


@pytest.mark.parametrize("axial", [False, True])
def test_sources_near_the_helmet_are_not_taken_for_the_brain(axial):
    info = rn.simulation.helmet_info(80, 200) if axial else None
    room = simulate(["nearby"], info=info, ref_noise=3 if axial else 1)
    guarded = error_db(rn.FDAF(), room)
    for channel in room.raw.info["chs"]:
        channel["loc"][:] = np.nan
    assert guarded < error_db(rn.FDAF(), room) + 1


def test_references_in_a_small_unit_are_not_taken_to_be_far_away():
    room = simulate(["moving"], 6)
    expected = error_db(rn.FDAF(), room)
    room.raw[37:, :] = 1e-3 * room.raw.get_data("ref_meg")
    assert error_db(rn.FDAF(), room) == pytest.approx(expected, abs=1)


def test_a_moving_source_is_not_taken_for_the_brain():
    # Within a block its field has a second component, which is steep.
    kinds = ["drift", "mains", "vibration", "moving", "intermittent"]
    room = rn.simulation.simulate_room(90, interference=kinds, room=11, seed=11)
    raw = room.raw.crop(74, 84, include_tmax=False)
    room = SimpleNamespace(raw=raw, truth=room.truth[:, 37000:42000])
    for channel in raw.info["chs"][37:]:  # no counterweights, which add noise
        channel["loc"][:] = np.nan
    guarded = error_db(rn.FDAF(block=4), room)
    for channel in raw.info["chs"][:37]:
        channel["loc"][:] = np.nan
    assert guarded < error_db(rn.FDAF(block=4), room) + 1
