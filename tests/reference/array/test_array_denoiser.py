import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mne_refnoise as rn
from mne_refnoise.reference.array.sources import head_centre
from mne_refnoise.simulation import helmet_info, opm_info, simulate_opm_room

pytestmark = pytest.mark.filterwarnings("error::mne_refnoise.RefnoiseWarning")


@pytest.fixture(scope="module")
def three_axes(opm_room):
    room = opm_room(24, 3)
    return room, rn.ArrayDenoiser().fit(room.train)


@pytest.mark.parametrize(
    "array, most_error, most_altered",
    [((64, 2), -2, 0.25), ((64, 2, True), -3, 0.2), ((50, 3), -6, 0.1)],
)
@pytest.mark.parametrize("method", [rn.ArrayDenoiser, rn.AutoDenoiser])
def test_a_poor_room(opm_room, method, array, most_error, most_altered):
    room = opm_room(*array)
    model = method().fit(room.train)
    assert room.error(room.test) > 35
    assert room.error(model.transform(room.test)) < most_error
    assert room.altered(model) < most_altered


def test_the_reported_change_is_about_the_true_one(three_axes):
    room, model = three_axes
    assert 0.5 < model.brain_change() / room.altered(model) < 2
    assert f"{100 * model.brain_change():.0f} % over 2-40 Hz" in model.describe().brain


def test_an_empty_room_fit(opm_room):
    room, empty = opm_room(24, 3), opm_room(24, 3, brain=(), seed=1)
    model = rn.ArrayDenoiser().fit(empty.train)
    assert room.error(model.transform(room.test)) < -6
    assert room.altered(model) < 0.15


def test_strong_sources_stay_in_a_poor_room(opm_room):
    sources = ("alpha", "deep", "large_spikes", "seizure", "evoked")
    room = opm_room(50, 3, brain=("cortex", *sources), head_offset=(0.004, 0, 0.003))
    model = rn.ArrayDenoiser().fit(room.train)
    for name in sources:
        assert room.altered(model, room.simulation.parts[name][:, 4000:]) < 0.1, name


def test_radial_sensors_say_what_it_costs():
    info = helmet_info(120, 200, magnetometers=True)
    simulation = rn.simulation.simulate_room(20, info=info, interference=["nearby"])
    with pytest.warns(rn.RefnoiseWarning, match="altering the brain's field: by"):
        cleaned = rn.ArrayDenoiser().fit_transform(simulation.raw)
    projs = mne.preprocessing.compute_proj_hfc(info, 3, range(120))
    by_hfc = simulation.raw.copy().add_proj(projs).apply_proj()
    ours, theirs = (
        r.get_data("mag") - simulation.truth[:120] for r in (cleaned, by_hfc)
    )
    assert ours.std() < theirs.std()


def test_gradiometers_are_cleaned_in_all_bands_of_a_poor_room():
    info = mne.pick_info(helmet_info(100, 300), range(100))
    sensors = {"noise_density": 5e-15, "gain_error": 0.01, "orientation_error": 0.005}
    room = simulate_opm_room(40, info=info, room=1, **sensors)
    with pytest.warns(rn.RefnoiseWarning, match="altering the brain's field"):
        left = rn.ArrayDenoiser().fit_transform(room.raw).get_data() - room.truth
    assert left.var(1).sum() < 2 * room.truth.var(1).sum()


def test_interference_is_followed_up_into_bands_where_it_is_weaker():
    room = simulate_opm_room(60, room=209, seed=209)
    left = rn.ArrayDenoiser().fit_transform(room.raw).get_data() - room.truth
    assert left.var(1).sum() < room.truth.var(1).sum() / 2


def test_a_room_in_which_two_axes_must_trade_noise_for_the_brain(opm_room):
    room = opm_room(room=209)
    model = rn.ArrayDenoiser().fit(room.train)
    assert room.error(model.transform(room.test)) < -2
    assert room.altered(model) < 0.25


def test_the_head_is_placed_by_its_shape(data_dir):
    info = mne.io.read_info(data_dir / "anatomy" / "sample-info.fif")
    info = mne.pick_info(info, mne.pick_types(info, meg="mag"))
    shape = mne.bem.fit_sphere_to_headshape(info, units="m")[1]
    found, given = (head_centre(info, info.ch_names, at) for at in (None, shape))
    assert_allclose(found, given, atol=1e-6)


def test_a_small_cap_loses_mains_that_the_references_miss():
    simulation = rn.simulation.simulate_room(20, interference=["mains"])
    simulation.raw[37:, :] = simulation.truth[37:]
    model = rn.ArrayDenoiser()
    left = model.fit_transform(simulation.raw).get_data("mag") - simulation.truth[:37]
    assert left.std() < 0.2 * simulation.truth[:37].std()
    assert_allclose(model.spatial_filter((2, 40))[0], np.eye(37, 48), atol=1e-3)


def test_channels_without_a_position_are_cleaned_too(opm_room):
    room = opm_room(24, 3)
    train = room.train.copy()
    for channel in train.info["chs"][:6]:
        channel["loc"][:] = np.nan
    model = rn.ArrayDenoiser().fit(train)
    assert room.error(model.transform(room.test), slice(6)) < -3
    assert "MEG 006: no position" in model.describe().remarks[0]


def test_without_any_position_only_the_mains_goes(opm_room):
    raw = opm_room(24, 3).train.copy().pick(range(20))
    for channel in raw.info["chs"]:
        channel["loc"][:] = np.nan
    with pytest.warns(rn.RefnoiseWarning, match="Only the mains is removed"):
        model = rn.AutoDenoiser().fit(raw)
    assert model.steps_[0]["method"] == "mains"
    before, after = (
        r.compute_psd(n_fft=400, window="hann") for r in (raw, model.transform(raw))
    )
    ratio = after.get_data().sum(axis=0) / before.get_data().sum(axis=0)
    assert ratio[100] < 1e-3
    assert_allclose(ratio[2:80], 1, atol=0.02)


@pytest.mark.parametrize("is_fitted_before", [False, True])
def test_after_hfc(opm_room, is_fitted_before):
    room = opm_room(50, 3)
    projs = mne.preprocessing.compute_proj_hfc(room.train.info, 1)
    train, test, truth = (
        mne.io.RawArray(data.copy(), room.test.info).add_proj(projs).apply_proj()
        for data in (room.train.get_data(), room.test.get_data(), room.truth)
    )
    model = rn.ArrayDenoiser().fit(room.train if is_fitted_before else train)
    left = model.transform(test).get_data() - truth.get_data()
    assert left.std(axis=1).mean() < 0.5 * truth.get_data().std()


@pytest.mark.parametrize("fault", ["bad", "flat", "nan"])
def test_a_channel_that_fails_after_the_fit_spoils_no_other(three_axes, fault):
    room, model = three_axes
    raw = room.test.copy()
    if fault == "bad":
        raw.info["bads"] = [raw.ch_names[0]]
        raw[0, :] = 1e-9 * np.random.default_rng(0).standard_normal(raw.n_times)
    elif fault == "flat":
        raw[0, :] = 0.0
    else:
        raw[0, 500:1500] = np.nan
    cleaned = model.transform(raw)
    assert room.error(cleaned, slice(1, None)) < -6
    assert fault != "flat" or not cleaned.get_data([0]).any()


def test_drift_that_is_slower_than_a_window_goes(opm_room):
    room = opm_room(24, 3, interference=())
    uniform = [channel["loc"][9] for channel in room.train.info["chs"]]
    drift = 30e-12 * np.outer(uniform, np.sin(0.1 * room.train.times + 1))
    raw = mne.io.RawArray(room.train.get_data() + drift, room.train.info)
    left = rn.ArrayDenoiser().fit_transform(raw).get_data() - room.train.get_data()
    assert left.var(1).sum() < 0.01 * room.truth.var(1).sum()


def test_short_epochs_are_clean_to_their_ends(three_axes):
    room, model = three_axes
    epochs = mne.make_fixed_length_epochs(room.test, 1.0, preload=True)
    left = np.hstack(model.transform(epochs).get_data()) - room.truth
    assert left[:, ::200].std() < room.truth.std()


@pytest.mark.parametrize("n_sites, sfreq", [(50, 500), (30, 200)])
def test_one_second(n_sites, sfreq):
    simulation = simulate_opm_room(1, info=opm_info(n_sites, 3, sfreq))
    cleaned = rn.ArrayDenoiser().fit_transform(simulation.raw).get_data()
    assert (cleaned - simulation.truth).std(axis=1).mean() < simulation.truth.std()


@pytest.mark.parametrize("method", [rn.ArrayDenoiser, rn.AutoDenoiser])
def test_the_spatial_filter_is_what_a_field_undergoes(opm_room, method):
    room = opm_room(24, 3, True)
    model = method().fit(room.train)
    field = np.random.default_rng(0).standard_normal((75, 1))
    info, cleaned = room.test.info, model.transform(room.test).get_data("mag")
    for freq in (5.0, 20.0):
        wave = np.sin(2 * np.pi * freq * room.test.times)
        both = mne.io.RawArray(room.test.get_data() + 1e-14 * field * wave, info)
        kept = model.transform(both).get_data("mag") - cleaned
        seen = 1e14 * kept[:, 600:1400] @ wave[600:1400] / 400
        matrix, names = model.spatial_filter((freq - 0.01, freq + 0.01))
        assert names == room.test.ch_names
        assert np.std(seen - field[:72, 0]) > 0.1
        assert_allclose(matrix @ field[:, 0], seen, atol=0.01)


def test_references_can_be_left_out(opm_room):
    room = opm_room(24, 3, True)
    assert len(rn.ArrayDenoiser().fit(room.train).ref_names_) == 3
    assert rn.ArrayDenoiser(ref_picks=[]).fit(room.train).ref_names_ == []
    alone = rn.AutoDenoiser(array=False).fit(room.train)
    assert alone.array_stage_ is None
    assert room.error(alone.transform(room.test)) > 5


@pytest.mark.parametrize(
    "model, message",
    [
        (rn.ArrayDenoiser(origin="head"), "origin must be"),
        (rn.ArrayDenoiser(origin=(0, 0, 40)), "millimetres"),
        (rn.ArrayDenoiser(origin=(0, 0, 0.13)), "does not fit under the sensors"),
        (rn.AutoDenoiser(array="yes"), "array must be"),
        (rn.AutoDenoiser(array=False), "no reference channels"),
    ],
)
def test_refusals(opm_room, model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(opm_room(24, 3).train)


def test_mixed_types_and_a_few_samples_are_refused(opm_room):
    raw = opm_room(24, 3).train.copy()
    with pytest.raises(ValueError, match="too short"):
        rn.ArrayDenoiser().fit(raw.copy().crop(0, 0.1))
    raw.set_channel_types({"MEG 001": "eeg"}, on_unit_change="ignore")
    with pytest.raises(ValueError, match="mixes MEG with other channels"):
        rn.ArrayDenoiser(picks="data").fit(raw)


@pytest.fixture(scope="module")
def neuromag(data_dir):
    raw = rn.read_recording(data_dir / "meg" / "141027_cropped_90Hz_raw.fif")
    return raw.load_data().del_proj().pick("meg")


def test_a_real_neuromag_empty_room(neuromag):
    model = rn.AutoDenoiser()
    before, after = (
        r.get_data("mag") for r in (neuromag, model.fit_transform(neuromag))
    )
    assert 10 * np.log10(after.var(1).sum() / before.var(1).sum()) < -24
    origin = np.array([0, 0.013, -0.006])
    places = origin + np.random.default_rng(0).uniform(-0.04, 0.04, (40, 3))
    info = neuromag.info.copy()
    info["dev_head_t"] = None
    gain = rn.beamformer.lead_fields(info, places, origin=origin).reshape(306, -1)
    error, mag = model.spatial_filter((2, 40))[0] @ gain - gain, slice(2, None, 3)
    assert error[mag].std() < 0.05 * gain[mag].std()


def test_after_sss_the_brain_is_not_taken_for_interference(neuromag, maxwell_filter):
    raw = maxwell_filter(neuromag, coord_frame="meg", origin=(0, 0.013, -0.006))
    with pytest.warns(rn.RefnoiseWarning, match="stay as they are"):
        cleaned = rn.ArrayDenoiser().fit_transform(raw)
    assert_array_equal(cleaned.get_data(), raw.get_data())


@pytest.mark.parametrize("name", ["kit", "ricoh", "artemis", "ctf", "bti"])
def test_real_recordings_lose_mains_and_gain_nothing(real, name):
    recording = real(name)
    variance, mains, floor = recording.changes(
        rn.ArrayDenoiser().fit_transform(recording.raw)
    )
    assert max(variance, mains) <= 0
    assert floor < 0.5
    if name in ("kit", "artemis"):  # these hold more interference than brain
        assert mains < -15
        assert variance < -3


def test_a_real_evoked_field_at_grade_3_stays(data_dir):
    (evoked,) = mne.read_evokeds(data_dir / "meg" / "ctf151_somatosensory-ave.fif")
    with pytest.warns(rn.RefnoiseWarning, match="stay as they are"):
        model = rn.ArrayDenoiser().fit(evoked)
    before, after = (
        e.get_data(model.ch_names_, tmin=0.02, tmax=0.06)
        for e in (evoked, model.transform(evoked))
    )
    assert np.std(after - before) < 0.1 * np.std(before)


def test_a_corrected_forward_is_the_field_that_cleaning_leaves(three_axes):
    room, model = three_axes
    places = {"rr": np.array([[0.05, 0, 0.08]]), "nn": np.array([[0.0, 0, 1]])}
    source = mne.setup_volume_source_space(pos=places)
    sphere = mne.make_sphere_model((0, 0, 0.04), None)
    forward = mne.make_forward_solution(room.test.info, None, source, sphere)
    field = forward["sol"]["data"][:, 1]
    corrected = model.correct_forward(forward, band=(17, 21))["sol"]["data"][:, 1]
    wave = 1e-8 * np.sin(2 * np.pi * 19 * room.test.times)
    both = mne.io.RawArray(room.test.get_data() + np.outer(field, wave), room.test.info)
    kept = model.transform(both).get_data() - model.transform(room.test).get_data()
    seen = kept @ wave / (wave @ wave)
    assert np.std(seen - corrected) < 0.1 * np.std(seen - field)


@pytest.mark.parametrize("references", [False, True])
def test_offsets_pass_unchanged_and_make_no_step_at_a_dropout(opm_room, references):
    room = opm_room(24, 3, references)
    model, data = rn.AutoDenoiser().fit(room.train), room.test.get_data()
    data += 1e-9 * np.random.default_rng(0).standard_normal((len(data), 1))
    data[:, 900:1100] = 0
    with pytest.warns(rn.RefnoiseWarning, match="stand still"):
        cleaned = model.transform(mne.io.RawArray(data, room.test.info)).get_data("mag")
    assert not cleaned[:, 900:1100].any()
    size, live = room.truth.std(), np.r_[:900, 1100:2000]
    assert np.abs((cleaned - data[:72])[:, live].mean(axis=1)).mean() < size
    left = cleaned - room.truth[:72]
    assert (
        np.abs(left[:, :900].mean(axis=1) - left[:, 1100:].mean(axis=1)).mean() < size
    )


def test_flat_references_leave_the_array_to_clean(opm_room):
    room = opm_room(24, 3, True)
    train, test = room.train.copy(), room.test.copy()
    train[72:, :] = test[72:, :] = 0.0
    with pytest.warns(rn.RefnoiseWarning, match="All references are flat"):
        model = rn.AutoDenoiser().fit(train)
    assert room.error(model.transform(test)) < -6
    with pytest.raises(ValueError, match="All references are flat"):
        rn.AutoDenoiser(array=False).fit(train)


def test_an_unmarked_burst_in_all_channels_does_not_spoil_the_fit(opm_room):
    room = opm_room(24, 3)
    data = room.train.get_data()
    data[:, 2000:2080] += 1e-9 * np.random.default_rng(0).standard_normal((72, 80))
    clean, spoilt = (
        room.error(rn.ArrayDenoiser().fit(raw).transform(room.test))
        for raw in (room.train, mne.io.RawArray(data, room.train.info))
    )
    assert spoilt < clean + 1


def test_a_brief_strong_source_in_the_room_is_no_burst(opm_room):
    room = opm_room(24, 3)
    data, rng = room.train.get_data(), np.random.default_rng(0)
    uniform = [channel["loc"][9] for channel in room.train.info["chs"]]
    field = 1e-9 * np.outer(uniform, rng.standard_normal(80))
    data[:, 2000:2080] += field
    cleaned = rn.ArrayDenoiser().fit_transform(mne.io.RawArray(data, room.train.info))
    left = cleaned.get_data() - room.simulation.truth[:, :4000]
    assert left[:, 2000:2080].std(axis=1).mean() < field.std() / 300
