"""The images against the paper's equations, MNE's beamformer and known sources."""

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

import mne_refnoise as rn
from mne_refnoise.beamformer import box_grid, lead_fields
from mne_refnoise.simulation.phantom import simulate_phantom

POINTS = np.array([(0.02, -0.01, 0.1), (-0.03, 0.02, 0.09), (0.0, 0.04, 0.06)])


def good_data(raw):
    return raw.get_data(mne.pick_types(raw.info, meg=True))


def audible_gains(raw, model="sphere"):
    gain = lead_fields(raw.info, POINTS, model=model)[mne.pick_types(raw.info, True)]
    return [lead @ linalg.orth(lead.T, 1e-9) for lead in gain.transpose(1, 0, 2)]


@pytest.mark.parametrize("model", ["sphere", "current", "magnetic"])
@pytest.mark.parametrize("rule", ["max-ratio", "max-power", "noise-subspace"])
def test_images_follow_the_papers_equations(phantom, model, rule):
    mu = 0.7
    sam = rn.SAM(sources=POINTS, model=model, mu=mu, orientation=rule).fit(phantom)
    cov = np.cov(good_data(phantom))
    values, vectors = np.linalg.eigh(cov)
    floor, noise_space = values[0], vectors[:, :-1]
    inverse = np.linalg.inv(cov + mu * floor * np.eye(len(cov)))
    assert_allclose(sam.noise_floor_["mag"] ** 2, floor)
    for row, gain in enumerate(audible_gains(phantom, model)):
        above, below = {
            "max-ratio": (gain.T @ inverse @ gain, gain.T @ gain),
            "max-power": (gain.T @ inverse @ gain, None),
            "noise-subspace": (
                gain.T @ noise_space @ noise_space.T @ gain,
                gain.T @ gain,
            ),
        }[rule]
        direction = linalg.eigh(above, below)[1][:, 0]
        lead = gain @ direction / np.linalg.norm(direction)
        power, noise = 1 / (lead @ inverse @ lead), (1 + mu) * floor / (lead @ lead)
        filters = inverse @ (gain if rule == "max-ratio" else lead[:, np.newaxis])
        pseudo_z = linalg.eigvalsh(
            filters.T @ cov @ filters, floor * filters.T @ filters
        )
        expected = {"power": power, "noise": noise, "normalized": power / noise}
        for kind, value in (expected | {"pseudo_z": pseudo_z[-1]}).items():
            assert_allclose(sam.image(kind).data[row, 0], value, rtol=1e-6)


def test_contrasts_follow_their_definitions(scene, rng):
    size = np.repeat([1.0, 3.0], 500)
    courses = rng.standard_normal((2, 1000)) * [size, size[::-1]]
    raw = scene.raw(list(zip(POINTS, courses, strict=False)))
    sam = scene.sam(sources=POINTS, mu=1, noise_cov=5e-15, control=(0, 499 / 256)).fit(
        raw
    )
    control, active = map(np.cov, np.hsplit(good_data(raw) / 5e-15, 2))
    inverse = np.linalg.inv((active + control) / 2 + np.eye(38))
    angles = np.linspace(0, np.pi, 20000)
    for row, gain in enumerate(audible_gains(raw)):
        h = inverse @ gain @ [np.cos(angles), np.sin(angles)]
        a, c, n = (np.sum(h * (m @ h), axis=0) for m in (active, control, np.eye(38)))
        for kind, values in {
            "pseudo_t": (a - c) / (2 * n),
            "pseudo_f": np.where(a > c, a / c - 1, 1 - c / a),
        }.items():
            expected = values[np.abs(values).argmax()]
            assert_allclose(sam.image(kind).data[row, 0], expected, rtol=1e-4)
    assert sam.image("pseudo_f").data[0] > 4 > -4 > sam.image("pseudo_f").data[1]


@pytest.mark.parametrize("given_as", ["Forward", "rotated", "SourceSpaces", "array"])
def test_pseudo_z_equals_mnes_beamformer(scene, phantom, given_as):
    forward = scene.forward(phantom.info)
    cov = mne.compute_raw_covariance(phantom, tstep=1.0, verbose="error")
    options = {"pick_ori": "max-power", "weight_norm": "nai", "reduce_rank": True}
    filters = mne.beamformer.make_lcmv(
        phantom.info, forward, cov, reg=0, rank="full", **options
    )
    expected = mne.beamformer.apply_lcmv_cov(cov, filters)
    sources = {
        "Forward": forward,
        "rotated": mne.convert_forward_solution(forward, surf_ori=True),
        "SourceSpaces": forward["src"],
        "array": forward["source_rr"],
    }[given_as]
    for data in (phantom, cov):
        sam = scene.sam(sources=sources, mu=0).fit(data, phantom.info)
        assert_allclose(sam.image("pseudo_z").data, expected.data, rtol=1e-6)
    assert_allclose(sam.positions_, forward["source_rr"])


@pytest.mark.parametrize(
    "info", [None, rn.dros37_info(256)], ids=["DROS-40", "DROS-37"]
)
@pytest.mark.parametrize("depth", [0.02, 0.035, 0.05])
def test_phantom_is_found_within_3_mm(scene, info, depth):
    direction = np.array([0.23, -0.17, 1]) / np.linalg.norm([0.23, -0.17, 1])
    position = scene.origin + (0.099 - depth) * direction
    grid = box_grid((-0.04, -0.04, 0.036), (0.04, 0.04, 0.13), 0.002)
    sam = rn.SAM(sources=grid).fit(simulate_phantom(position, info=info))
    assert scene.error(sam, position) < 0.003
    assert scene.error(sam, scene.origin, "power") < 0.01
    assert_allclose(sam.noise_floor_["mag"], 5e-15, rtol=0.06)


@pytest.mark.parametrize("cropped", [False, True])
def test_somatosensory_response_is_near_the_dipole_fit(scene, data_dir, cropped):
    evoked = mne.read_evokeds(data_dir / "meg/ctf151_somatosensory-ave.fif")[0]
    sam = rn.SAM() if cropped else rn.SAM(tmin=0.03, tmax=0.05)
    with pytest.warns(rn.RefnoiseWarning, match=r"assumed at \(0, 0, 40\) mm"):
        sam.fit(evoked.crop(0.03, 0.05) if cropped else evoked)
    assert len(sam.ch_names_) == 144
    assert scene.error(sam, (-0.058, 0.006, 0.096)) < (0.015 if cropped else 0.01)


@pytest.fixture
def task(scene, rng):
    """A steady loud source, and a weak one that runs in every other second."""
    is_on = np.arange(40 * 256) // 256 % 2
    loud, weak = rng.standard_normal((2, len(is_on))) * [[10], [1.5]]
    raw = scene.raw([(scene.first, loud), (scene.second, weak * is_on)])
    return raw.set_annotations(mne.Annotations(range(40), 1, ["rest", "move"] * 20))


@pytest.mark.parametrize("kind", ["pseudo_t", "pseudo_f"])
def test_contrasts_find_what_power_misses(scene, task, kind):
    sam = scene.sam(active="move", control="rest").fit(task)
    assert scene.error(sam, scene.first) < 0.008
    assert scene.error(sam, scene.second, kind) < 0.008
    reverse = scene.sam(active="rest", control="move").fit(task)
    assert_allclose(reverse.image(kind).data, -sam.image(kind).data, atol=1e-9)


def test_every_way_to_name_the_states_agrees(scene, task):
    expected = scene.sam(sources=POINTS, control="rest").fit(task).image("pseudo_t")
    events, names = mne.events_from_annotations(task)
    epochs = mne.Epochs(task, events, names, 0, 255 / 256, baseline=None)
    pairs = mne.Epochs(task, events[1::2], None, -1, 255 / 256, baseline=(None, 0))
    covs = [
        mne.Covariance(
            np.mean([np.cov(epoch) for epoch in epochs[name].get_data()], axis=0),
            *(task.ch_names, [], [], 20 * 255),
        )
        for name in ("move", "rest")
    ]
    for params, data, control in [
        ({"active": "move", "control": "rest"}, epochs, None),
        ({}, epochs["move"], epochs["rest"]),
        ({"active": (0, None), "control": (None, -1 / 256)}, pairs, None),
        ({"info": task.info}, *covs),
    ]:
        sam = scene.sam(sources=POINTS, **params).fit(data, control=control)
        assert_allclose(sam.image("pseudo_t").data, expected.data, rtol=1e-6)


def test_kurtosis_finds_spikes_that_power_misses(scene, rng):
    spikes = np.zeros(30 * 256)
    for offset, size in enumerate(8 * np.hanning(9)):
        spikes[200 + offset :: 700] = size
    rhythm = 10 * rng.standard_normal(len(spikes))
    raw = scene.raw([(scene.first, rhythm), (scene.second, spikes)])
    sam = scene.sam(sources=0.006).fit(raw)
    image = sam.image("kurtosis")
    assert scene.error(sam, scene.first) < 0.008
    assert scene.error(sam, scene.second, image) < 0.008
    rows = [sam.peaks(image)[0]["index"], 0, 1000]
    courses = sam.transform(raw, rows).get_data()
    assert_allclose(image.data[rows, 0], stats.kurtosis(courses, axis=1), 1e-4, 1e-4)


def test_event_related_image_tells_two_responses_apart(scene):
    times = np.arange(128) / 256 - 0.125
    bumps = [np.tile(np.exp(-(((times - t) / 0.02) ** 2)), 60) for t in (0.125, 0.25)]
    raw = scene.raw([(scene.first, 4 * bumps[0]), (scene.second, 3 * bumps[1])])
    events = mne.make_fixed_length_events(raw, start=0.125, duration=0.5)
    epochs = mne.Epochs(raw, events, None, times[0], times[-1], baseline=None)
    sam = scene.sam().fit(epochs)
    image = sam.image("event_related")
    assert_allclose(image.times, times)
    found = sorted(sam.peaks(image, count=2), key=lambda peak: peak["time"])
    assert_allclose([peak["time"] for peak in found], [0.125, 0.25], atol=0.008)
    places = sam.positions_[[peak["index"] for peak in found]]
    assert_allclose(places, [scene.first, scene.second], atol=0.008)
    assert_allclose(np.sqrt(np.mean(image.data[:, times < 0] ** 2)), 1, rtol=0.15)
    sam.set_params(sources=POINTS, active=(0.1875, 0.3125), control=(None, 0)).fit(
        epochs
    )
    whole = sam.image("event_related", epochs).crop(0.1875, 0.3125)
    assert_allclose(sam.image("event_related").times, whole.times)
    assert_allclose(sam.image("event_related").data, whole.data)


@pytest.mark.parametrize("model", ["sphere", "current", "magnetic"])
@pytest.mark.parametrize("make_info", [rn.dros37_info, rn.dros40_info])
def test_noise_map_is_the_level_over_the_weakest_lead_field(scene, make_info, model):
    info = make_info()
    sam = scene.sam(sources=POINTS, model=model, noise_cov=5e-15).fit(info)
    gains = audible_gains(mne.EvokedArray(np.zeros((info["nchan"], 1)), info), model)
    expected = [(5e-15 / linalg.svdvals(gain)[-1]) ** 2 for gain in gains]
    assert_allclose(sam.image("noise").data[:, 0], expected, rtol=1e-6)


def test_the_shell_keeps_the_two_orientations_that_meg_sees(scene):
    info, points = rn.dros37_info(), POINTS - (0, 0, 0.01)
    with pytest.warns(rn.RefnoiseWarning, match="left at its size"):
        sam = rn.SAM(sources=points, model="shell", noise_cov=5e-15).fit(info)
        gain = lead_fields(info, points, model="shell").transpose(1, 0, 2)
    second = np.linalg.svd(gain, compute_uv=False)[:, 1]
    assert_allclose(sam.image("noise").data[:, 0], (5e-15 / second) ** 2, rtol=1e-6)


@pytest.fixture(scope="module")
def as_recorded():
    raw = simulate_phantom()
    return raw, rn.SAM(sources=POINTS).fit(raw).image().data


@settings(max_examples=15)
@given(st.floats(-12, 15), st.permutations(range(40)), st.floats(0, 1e4))
def test_unit_offset_and_channel_order_do_not_matter(
    as_recorded, exponent, order, offset
):
    raw, expected = as_recorded
    data = (raw.get_data() + offset * 1e-13 * np.arange(40)[:, None]) * 10**exponent
    other = mne.io.RawArray(data, raw.info).pick(list(order))
    assert_allclose(rn.SAM(sources=POINTS).fit(other).image().data, expected, rtol=1e-6)
