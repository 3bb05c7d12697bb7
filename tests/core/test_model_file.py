import json
import pickle
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mne_refnoise as rn
from mne_refnoise.core.model_file import (
    FORMAT_VERSION,
    read_model_file,
    write_model_file,
)

values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: (
        st.lists(inner)
        | st.tuples(inner, inner)
        | st.dictionaries(st.sampled_from(["type", "value", "é", 1]), inner)
    ),
    max_leaves=8,
)


@settings(max_examples=40)
@given(values)
def test_values_come_back(tmp_path_factory, value):
    path = tmp_path_factory.getbasetemp() / "value.npz"
    write_model_file(path, {"it": value}, overwrite=True)
    assert read_model_file(path)["it"] == value


@pytest.fixture
def saved(tmp_path):
    raw = rn.simulation.simulate_room(2).raw
    model = rn.ReferenceRegression(picks=slice(0, 5), info=raw.info).fit(raw.get_data())
    model.save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def test_info_and_picks_come_back(saved):
    model = rn.read_model(saved)
    assert model.picks == slice(0, 5)
    assert mne.utils.object_diff(model.info, rn.dros37_info()) == ""


def with_header(path, **changes):
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays.pop("header").item()) | changes
    np.savez(path, header=json.dumps(header), **arrays)


def test_newer_version(saved):
    with_header(saved, format_version=FORMAT_VERSION + 1)
    with pytest.raises(ValueError, match=f"version {FORMAT_VERSION + 1}.*Upgrade"):
        rn.read_model(saved)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-200]),
        lambda path: path.write_bytes(pickle.dumps({})),
        lambda path: np.savez(path, weights=np.eye(2)),
        lambda path: with_header(path, fitted={"type": "dict", "value": {}}),
        lambda path: with_header(path, **{"class": "write_recording"}),
    ],
)
def test_damaged_or_foreign(saved, damage):
    damage(saved)
    with pytest.raises(ValueError, match="not an mne-refnoise model"):
        rn.read_model(saved)


def test_never_unpickles(tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "unpickled",)

    np.savez(tmp_path / "model.npz", header=np.array(Marker(), dtype=object))
    with pytest.raises(ValueError, match="not an mne-refnoise model"):
        rn.read_model(tmp_path / "model.npz")
    assert not (tmp_path / "unpickled").exists()


def test_a_changed_byte_in_format_1_is_noticed(tmp_path):
    write_model_file(path := tmp_path / "model.npz", {"it": np.ones(5000)}, False)
    with_header(path, format_version=1)  # which has no checksum of its own
    # At half the width NumPy stops early, and never reaches the archive's checksum.
    path.write_bytes(path.read_bytes().replace(b"'<f8'", b"'<f4'", 1))
    with pytest.raises(ValueError, match="damaged"):
        read_model_file(path)
