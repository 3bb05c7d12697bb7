"""Strong and correlated sources, under errors of gain and position."""

import mne
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mne_refnoise as rn
from mne_refnoise.beamformer import box_grid, equations, lead_fields
from mne_refnoise.beamformer.whitening import Spectrum

INFO = mne.pick_info(rn.simulation.helmet_info(80, 500.0), np.arange(80))
NOISE, N_TIMES = 2e-14, 2000
SHIFT = np.array([0.0012, -0.0012, 0.001])  # 2 mm
STRONG = np.array([0.041, -0.012, 0.087])
WEAK = STRONG + (0, 0.03, 0)
GRID = box_grid((0.004, -0.04, 0.052), (0.064, 0.04, 0.112), 0.004)
GRID = GRID[np.linalg.norm(GRID - (0, 0, 0.04), axis=1) < 0.085]


def field(position, decibels):
    """Return what the real system sees of a source so far above the noise."""
    origin = np.array([0, 0, 0.04])
    moment = np.cross(position - origin, (0.3, 0.2, 1))
    gain = lead_fields(INFO, position + SHIFT, origin=origin + SHIFT)[:, 0]
    pattern = gain @ moment / np.linalg.norm(moment)
    pattern *= 1 + 0.02 * np.random.default_rng(7).standard_normal(len(pattern))
    size = NOISE * 10 ** (decibels / 20) / np.sqrt(np.mean(pattern**2))
    return pattern * size, size


def recording(data, rng):
    return mne.io.RawArray(data + NOISE * rng.standard_normal(data.shape), INFO)


def background(decibels):
    """Return the activity of 200 dipoles all over the brain."""
    rng = np.random.default_rng(5)
    places = rng.standard_normal((200, 3))
    places *= (rng.uniform(0.04, 0.075, 200) / np.linalg.norm(places, axis=1))[:, None]
    gain = lead_fields(INFO, places + (0, 0, 0.04))
    fields = np.einsum("cna,na->cn", gain, rng.standard_normal((200, 3)))
    data = fields @ rng.standard_normal((200, N_TIMES))
    return data * NOISE * 10 ** (decibels / 20) / data.std()


def passed(sam, pattern, points, **options):
    probe = mne.EvokedArray(pattern[:, np.newaxis], INFO)
    return np.abs(sam.transform(probe, points, **options).data[:, 0])


@pytest.mark.parametrize("decibels", [-10, 10, 40, 80])
def test_a_source_of_any_strength_is_found_and_kept(scene, rng, decibels):
    pattern, moment = field(STRONG, decibels)
    course = rng.standard_normal(N_TIMES) * (np.arange(N_TIMES) >= 1000)
    raw = recording(np.outer(pattern, course), rng)
    sam = scene.sam(sources=GRID, control=(0, 1.998)).fit(raw)
    for kind in ("pseudo_z", "pseudo_t"):
        assert scene.error(sam, STRONG + SHIFT, kind) < 0.006
    assert 0.8 < passed(sam, pattern, sam.peaks(count=1)) / moment < 1.2
    if decibels >= 40:
        plain = sam.set_params(robust=False).fit(raw)
        assert passed(plain, pattern, [STRONG]) / moment < 0.1


@pytest.mark.parametrize("decibels", [20, 40, 60])
def test_a_weak_neighbour_is_found_and_interference_rejected(scene, rng, decibels):
    strong, (weak, moment) = field(STRONG, decibels)[0], field(WEAK, decibels - 20)
    far = 100 * NOISE * rng.standard_normal(80)
    raw = recording(np.c_[strong, weak, far] @ rng.standard_normal((3, N_TIMES)), rng)
    sam = scene.sam(sources=GRID).fit(raw)
    second = sam.peaks("pseudo_z")[1]
    assert np.linalg.norm(sam.positions_[second["index"]] - WEAK - SHIFT) < 0.006
    assert passed(sam, weak, [WEAK]) > 0.8 * moment
    assert max(passed(sam, other, [WEAK]) for other in (strong, far)) < 0.1 * moment
    plain = scene.sam(sources=GRID, robust=False).fit(raw)
    assert_allclose(sam.image("normalized").data, plain.image("normalized").data)


def test_brain_noise_does_not_pull_a_peak_inwards(scene, rng):
    data = np.outer(field(STRONG, 8)[0], rng.standard_normal(N_TIMES)) + background(15)
    sam = scene.sam(sources=GRID).fit(recording(data, rng))
    assert scene.error(sam, STRONG + SHIFT, "pseudo_z") < 0.006


def test_a_weak_change_in_brain_noise_keeps_the_sharper_plain_weights(scene, rng):
    course = rng.standard_normal(N_TIMES) * np.repeat([0, 1], 1000)
    raw = recording(np.outer(field(STRONG, 5)[0], course) + background(5), rng)
    plain, sam = (
        scene.sam(sources=GRID[::7], control=(0, 1.998), robust=robust).fit(raw)
        for robust in (False, True)
    )
    assert_allclose(sam.image("pseudo_t").data, plain.image("pseudo_t").data)


# The second is as far as a source can be from a 5 mm grid.
@pytest.mark.parametrize("off, least", [(0.002, 0.8), (0.003, 2 / 3)])
def test_a_shallow_source_beside_its_voxel_is_kept_on_opms(scene, rng, off, least):
    info, place = rn.simulation.opm_info(), np.array([0.029, 0.038, 0.104])
    pattern = lead_fields(info, place)[:, 0] @ (0.8, -0.6, 0)
    data = np.outer(pattern, 1e-6 * rng.standard_normal(1000))
    raw = mne.io.RawArray(data + NOISE * rng.standard_normal(data.shape), info)
    sam = scene.sam(sources=[place + (off, 0, off)]).fit(raw)
    assert abs(sam.transform(mne.EvokedArray(pattern[:, None], info)).data) > least


def test_a_silent_orientation_does_not_blur_the_weights(scene):
    # Radial magnetometers do not see a radial current, even in free space.
    info = rn.dros37_info(256)
    raw = rn.simulation.simulate_phantom(scene.first, info=info, peak_to_peak=1e-13)
    other = rn.simulation.simulate_phantom(scene.second, info=info, freq=30, noise=0)
    raw[:] = raw.get_data() + other.get_data()
    sam = scene.sam(sources=[scene.first], model="current").fit(raw)
    assert sam.transform(other).data.std() < 0.1 * sam.transform(raw).data.std()


def test_a_steady_source_does_not_show_its_neighbours_change(scene, rng):
    courses = rng.standard_normal((2, N_TIMES))
    courses[1, :1000] = 0
    raw = recording(np.c_[field(STRONG, 60)[0], field(WEAK, 45)[0]] @ courses, rng)
    sam = scene.sam(sources=GRID, control=(0, 1.998)).fit(raw)
    image, distances = sam.image("pseudo_f").data, np.linalg.norm(GRID - STRONG, axis=1)
    assert np.abs(image[distances < 0.005]).max() < 0.1 * image.max()


@pytest.mark.parametrize("decibels", [20, 35, 50])
def test_a_weak_change_is_found_beside_a_steady_source(scene, rng, decibels):
    patterns = np.c_[field(STRONG, decibels)[0], field(WEAK, decibels - 20)[0]]
    courses = rng.standard_normal((2, N_TIMES))
    courses[1, :1000] = 0
    sam = scene.sam(sources=GRID, control=(0, 1.998))
    sam.fit(recording(patterns @ courses, rng))
    sam.test(n_permutations=99, random_state=0, block=0.1)
    assert scene.error(sam, WEAK + SHIFT, "pseudo_t") < 0.006
    assert sam.peaks()[0]["p"] <= 0.05


@pytest.mark.parametrize("left, band", [(2 / 3, None), (0.36, (15, 30))])
def test_a_strong_source_that_falls_is_found(scene, rng, left, band):
    course = rng.standard_normal(N_TIMES) * np.repeat([1, np.sqrt(left)], 1000)
    raw = recording(np.outer(field(STRONG, 60)[0], course), rng)
    sam = scene.sam(sources=GRID, control=(0, 1.998), band=band).fit(raw)
    assert scene.error(sam, STRONG + SHIFT, "pseudo_t") < 0.006
    assert sam.peaks()[0]["value"] < 0


def test_a_poor_head_model_widens_the_allowance(scene, rng):
    pattern, moment = field(STRONG, 50)
    raw = recording(np.outer(pattern, rng.standard_normal(N_TIMES)), rng)
    assert scene.sam(sources=0.006).fit(raw).robust_ is True
    # A chosen point that misses the source says nothing of the head model.
    assert scene.sam(sources=[STRONG + (0, 0.01, 0)]).fit(raw).robust_ is True
    # Gains that are 20 % off stand for the fields of a real head.
    pattern *= 1 + 0.2 * rng.standard_normal(len(pattern))
    raw = recording(np.outer(pattern, rng.standard_normal(N_TIMES)), rng)
    fixed, sam = (scene.sam(sources=0.006, robust=r).fit(raw) for r in (True, "auto"))
    peak = sam.peaks("pseudo_z", count=1)
    assert scene.error(sam, STRONG + SHIFT, "pseudo_z") < 0.008
    assert passed(fixed, pattern, peak) < 0.1 * moment
    assert passed(sam, pattern, peak) > 0.8 * moment
    assert "30% error" in repr(sam)


def test_with_a_poor_head_model_a_modest_change_gets_robust_weights(scene, rng):
    pattern = field(STRONG, 8)[0] * (1 + 0.2 * np.random.default_rng(2).normal(size=80))
    course = rng.standard_normal(N_TIMES) * np.repeat([0.4, 1], 1000)
    raw = recording(np.outer(pattern, course) + background(3), rng)
    sam = scene.sam(sources=0.007, radius=0.08, robust=0.3, control=(0, 1.998)).fit(raw)
    assert scene.error(sam, STRONG + SHIFT, "pseudo_t") < 0.006


def test_a_fit_is_repeated_from_its_mu_and_floor(scene, phantom):
    sam = scene.sam(sources=0.02).fit(phantom)
    for floor in ({"noise_floor": "bulk"}, {"noise_cov": sam.noise_floor_}):
        again = scene.sam(sources=0.02, mu=sam.mu_, **floor).fit(phantom)
        assert again.robust_
        for kind in ("normalized", "pseudo_z"):
            assert_allclose(again.image(kind).data, sam.image(kind).data, rtol=1e-6)
    assert not scene.sam(sources=0.02, mu=sam.mu_).fit(phantom).robust_


@settings(max_examples=40)
@given(st.integers(0, 100), st.floats(0.05, 0.4), st.integers(1, 4))
@example(87, 0.08, 4)  # the orientation that needs the most changes between two rungs
def test_loading_solves_the_robust_capon_equation(seed, error, k):
    rng = np.random.default_rng(seed)
    variances = np.sort(10 ** rng.uniform(0, 8, 12))[::-1]
    gain = rng.standard_normal((12, k, 1))
    basis = np.linalg.qr(gain[..., 0])[0]

    def excess(mu):
        shares = (mu / (variances + mu))[:, np.newaxis]
        return np.linalg.svd(shares * basis, compute_uv=False)[-1] - error

    spectrum = Spectrum(np.eye(12), variances, 1.0, 1)
    found = equations.loading(gain, spectrum, np.array([error]))
    # A step of the ladder is a factor of two, within which the root is interpolated.
    assert found == 1 if excess(1) >= 0 else abs(excess(found[0])) < 0.05 * error


@pytest.mark.parametrize("decibels", [0, 50])
def test_joint_sensors_keep_correlated_sources(scene, rng, decibels):
    places = np.array([(-0.055, 0.005, 0.06), (0.055, 0.005, 0.06)])
    patterns, moments = zip(*(field(place, decibels) for place in places), strict=True)
    courses = np.linalg.cholesky([[1, 0.95], [0.95, 1]]) @ rng.normal(size=(2, N_TIMES))
    raw = recording(np.transpose(patterns) @ courses, rng)
    sam = scene.sam(sources=0.03).fit(raw)
    single, joint = (
        sam.transform(raw, places, joint=is_joint).get_data() for is_joint in (0, 1)
    )
    kept = np.abs(np.mean([single * courses, joint * courses], axis=2)) / moments
    assert kept[0].max() < 0.6 and 0.85 < kept[1].min() <= kept[1].max() < 1.15
    assert passed(sam, patterns[0], places, joint=True)[1] < 0.1 * moments[0]


def test_joint_sensors_keep_near_sources_in_brain_noise(scene, rng):
    patterns, moments = zip(field(STRONG, 0), field(WEAK, 0), strict=True)
    courses = np.linalg.cholesky([[1, 0.95], [0.95, 1]]) @ rng.normal(size=(2, N_TIMES))
    raw = recording(np.transpose(patterns) @ courses + background(9), rng)
    sam = scene.sam(sources=[STRONG, WEAK]).fit(raw)
    joint = sam.transform(raw, [0, 1], joint=True).get_data()
    assert_allclose(np.abs(np.mean(joint * courses, axis=1)), moments, rtol=0.3)


def test_joint_sensors_refuse_what_has_no_solution(scene, phantom):
    sam = scene.sam(sources=0.02).fit(phantom)
    for points in ([5, 5], list(range(30)), [scene.first, scene.origin]):
        with pytest.raises(ValueError, match="cannot be solved together"):
            sam.transform(phantom, points, joint=True)
    with pytest.raises(ValueError, match="needs a few points"):
        sam.transform(phantom, joint=True)


@pytest.mark.parametrize("freq, coil", [(140, (-11, 68, 10)), (160, (-67, -10, 17))])
def test_real_head_coils_are_found(scene, data_dir, freq, coil):
    # The positions are magnetic dipoles fitted by least squares to each coil's tone.
    fname = next((data_dir / "meg").glob("Artemis*.bin"))
    raw = mne.io.read_raw_artemis123(fname, add_head_trans=False, verbose="error")
    raw.info["dev_head_t"] = None  # older MNE puts the identity there
    band = (freq - 4, freq + 4)
    sam = scene.sam(sources=0.01, radius=0.1, model="magnetic", band=band)
    with pytest.warns(rn.RefnoiseWarning, match="device frame"):
        sam.fit(raw)
    assert scene.error(sam, np.array(coil) / 1000, "pseudo_z") < 0.009
