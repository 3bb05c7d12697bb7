import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist, squareform

import mne_refnoise as rn
from mne_refnoise.sensors.coils import GeometryError, coils_from_info
from mne_refnoise.sensors.dipoles import magnetic_dipoles, sphere_dipoles
from mne_refnoise.sensors.harmonics import external_fields
from mne_refnoise.simulation import helmet_info


def locs(info):
    return np.array([channel["loc"] for channel in info["chs"]])


def test_geometry_is_the_papers():
    info = rn.dros37_info()
    assert info.get_channel_types() == ["mag"] * 37 + ["ref_meg"] * 11
    signal, references = np.split(locs(info), [37])
    assert_allclose(signal[:, :3], 0.125 * signal[:, 9:], atol=1e-15)
    nearest = np.sort(squareform(pdist(signal[:, :3])), axis=1)[:, 1]
    assert nearest.mean() == pytest.approx(0.026, abs=0.004)
    heights = references[:, 2] - signal[0, 2]
    assert 0.0499 < heights.min() < heights.max() < 0.0901
    assert_allclose(references[:3, 9:], np.eye(3))
    assert_allclose(np.linalg.det(locs(info)[:, 3:].reshape(-1, 3, 3)), 1)


def test_works_in_mne_after_saving(tmp_path):
    mne.io.write_info(tmp_path / "dros-info.fif", rn.dros37_info())
    info = mne.io.read_info(tmp_path / "dros-info.fif")
    assert_allclose(locs(info), locs(rn.dros37_info()), atol=1e-7)
    assert mne.viz.plot_sensors(info, show=False).axes
    evoked = mne.EvokedArray(locs(info)[:, :1], info)
    assert evoked.plot_topomap(0, show=False).axes


@pytest.mark.parametrize("info", [rn.dros37_info(), helmet_info(30)])
def test_sphere_dipoles_equal_mnes(info):
    centre, position = np.array([0, 0, 0.04]), np.array([[0.02, -0.03, 0.09]])
    sources = mne.setup_volume_source_space(pos={"rr": position, "nn": np.eye(3)[:1]})
    sphere = mne.make_sphere_model(centre, None)
    forward = mne.make_forward_solution(info, None, sources, sphere, ignore_ref=True)
    coils = coils_from_info(info, forward.ch_names, info["dev_head_t"]["trans"])
    ours = sphere_dipoles(coils, centre, position.repeat(3, axis=0), np.eye(3))
    assert_allclose(ours, forward["sol"]["data"], atol=1e-6 * np.abs(ours).max())


def test_harmonics_converge_on_a_distant_dipole():
    coils = coils_from_info(rn.dros37_info(), rn.dros37_info()["ch_names"])
    field = magnetic_dipoles(coils, np.array([[3.0, 1, 2]]), np.array([[0, 1.0, 1]]))
    left = [np.linalg.norm(field)]
    for order in (1, 2, 3):
        basis = coils.measure(external_fields(coils.points, order))
        assert basis.shape[1] == order * (order + 2)
        fit = basis @ np.linalg.lstsq(basis, field, rcond=None)[0]
        left.append(np.linalg.norm(field - fit))
    assert (np.diff(np.log10(left)) < -0.8).all()


@pytest.mark.parametrize("encoding, newline", [("utf-8", "\n"), ("utf-8-sig", "\r\n")])
def test_users_own_coil(tmp_path, encoding, newline):
    info = rn.dros37_info()
    info["chs"][0]["coil_type"] = 9999
    with pytest.raises(GeometryError, match="9999.*use_coil_def"):
        coils_from_info(info, ["MEG 001"])
    text = '# µ\n\n1 9999 2 1 0 0 "mine"\n 0.5 0 0 0.01 0 0 2\n'
    (tmp_path / "coil.dat").write_text(text, encoding, newline=newline)
    with mne.use_coil_def(tmp_path / "coil.dat"):
        coils = coils_from_info(info, ["MEG 001"])
    assert_allclose(np.r_[coils.points, coils.normals], [[0, 0, 0.135], [0, 0, 0.5]])
