from functools import cache

import mne
import numpy as np
import pytest

import mne_refnoise as rn
from mne_refnoise.beamformer import lead_fields
from mne_refnoise.simulation.phantom import simulate_phantom


@cache
def _phantom():
    return simulate_phantom(Scene.first)


class Scene:
    """Makes recordings with sources at known places, and measures an image's error."""

    origin = np.array([0.0, 0.0, 0.04])
    first = np.array([0.0213, -0.0111, 0.1047])
    second = np.array([-0.0291, 0.0187, 0.0993])

    @staticmethod
    def raw(sources, info=None, seed=0):
        """Give each (position, course) its peak size in multiples of the noise."""
        info = info or _phantom().info
        rows = mne.pick_types(info, meg=True, ref_meg=False, exclude=())
        noise = np.where(np.array(info.get_channel_types()) == "grad", 3e-13, 5e-15)
        shape = (info["nchan"], len(sources[0][1]))
        data = np.random.default_rng(seed).standard_normal(shape)
        for position, course in sources:
            pattern = lead_fields(info, position, proj=False)[:, 0, 1] / noise[rows]
            data[rows] += np.outer(pattern / np.abs(pattern).max(), course)
        return mne.io.RawArray(data * noise[:, np.newaxis], info.copy())

    @staticmethod
    def error(sam, position, kind="normalized"):
        peak = sam.positions_[sam.peaks(kind)[0]["index"]]
        return np.linalg.norm(peak - position)

    @classmethod
    def sam(cls, **params):
        return rn.SAM(**{"sources": 0.008, "origin": cls.origin} | params)

    @classmethod
    def forward(cls, info, space=None, trans=None):
        space = space or mne.setup_volume_source_space(
            pos=15.0, sphere=(*cls.origin, 0.08), mindist=0, exclude=5
        )
        sphere = mne.make_sphere_model(cls.origin, None)
        with rn.use_dros_coils():
            return mne.make_forward_solution(info, trans, space, sphere, eeg=False)


@pytest.fixture(scope="session")
def scene():
    return Scene


@pytest.fixture
def phantom():
    return _phantom().copy()


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture(scope="session")
def trans():
    turn = mne.transforms.rotation(0.2, -0.1, 0.3)
    return mne.Transform(
        "head", "mri", mne.transforms.translation(0, 0.01, -0.03) @ turn
    )
