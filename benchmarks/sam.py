"""SAM from data to image, against MNE's forward model and LCMV beamformer."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import mne
import numpy as np

import mne_refnoise as rn
from mne_refnoise.beamformer import box_grid, lead_fields
from mne_refnoise.simulation.phantom import simulate_phantom

from .measure import public_data

ORIGIN = np.array([0.0, 0.0, 0.04])
DIPOLE = np.array([-0.0513, 0.0061, 0.0912])


def contest() -> tuple[Callable[[], np.ndarray], Callable[[], np.ndarray]]:
    """Return ours and the peer's way to the same pseudo-Z image.

    Both start from 10 s of simulated data on a real CTF-151 geometry, at grade 3,
    and from the positions of a 4 mm grid (40,000 voxels).
    """
    folder = public_data()
    info = mne.io.read_info(
        folder / "meg/ctf151_somatosensory-ave.fif", verbose="error"
    )
    raw = _recording(info)
    offsets = box_grid([-0.086] * 3, [0.086] * 3, 0.004)
    positions = ORIGIN + offsets[np.linalg.norm(offsets, axis=1) < 0.085]
    normals = np.tile([0.0, 0.0, 1.0], (len(positions), 1))
    space = mne.setup_volume_source_space(
        pos={"rr": positions, "nn": normals}, verbose="error"
    )
    sphere = mne.make_sphere_model(ORIGIN, None, verbose="error")

    def ours() -> np.ndarray:
        sam = rn.SAM(sources=positions, origin=ORIGIN, mu=0, verbose="error")
        return sam.fit(raw).image("pseudo_z").data[:, 0]

    def peer() -> np.ndarray:
        with mne.use_log_level("error"):
            cov = mne.compute_raw_covariance(raw)
            forward = mne.make_forward_solution(info, None, space, sphere, eeg=False)
            filters = mne.beamformer.make_lcmv(
                info,
                forward,
                cov,
                reg=0,
                pick_ori="max-power",
                weight_norm="nai",
                reduce_rank=True,
                rank="full",
            )
            return mne.beamformer.apply_lcmv_cov(cov, filters).data[:, 0]

    return ours, peer


def full_map() -> mne.VolSourceEstimate:
    """Compute the paper's noise map: 300 x 300 x 120 mm at 2 mm, 1,390,861 voxels."""
    grid = box_grid(ORIGIN + (-0.15, -0.15, -0.05), ORIGIN + (0.15, 0.15, 0.07), 0.002)
    sam = rn.SAM(sources=grid, origin=ORIGIN, noise_cov=5e-15)
    return sam.fit(rn.dros40_info()).image("noise")


def accuracy_rows(n_dipoles: int = 30) -> Iterator[dict[str, str]]:
    """Measure how far each image's peak is from random dipoles in the phantom."""
    kinds = ("normalized", "pseudo_z", "power")
    for system, info in (("DROS-40", None), ("DROS-37", rn.dros37_info(256))):
        rng, errors = np.random.default_rng(0), []
        for seed in range(n_dipoles):
            polar, azimuth = np.radians(rng.uniform(0, [30, 360]))
            sideways = np.sin(polar) * np.array([np.cos(azimuth), np.sin(azimuth)])
            outwards = np.append(sideways, np.cos(polar))
            dipole = ORIGIN + (0.099 - rng.uniform(0.02, 0.05)) * outwards
            moment = np.cross(outwards, rng.standard_normal(3))
            raw = simulate_phantom(dipole, moment, info=info, seed=seed)
            sam = rn.SAM(sources=0.002, verbose="error").fit(raw)
            peaks = sam.positions_[[sam.image(kind).data.argmax() for kind in kinds]]
            errors.append(1000 * np.linalg.norm(peaks - dipole, axis=1))
        yield {"Median / worst, mm": system} | {
            kind: f"{np.median(column):.1f} / {column.max():.1f}"
            for kind, column in zip(kinds, np.transpose(errors), strict=True)
        }


def _recording(info: mne.Info) -> mne.io.RawArray:
    rng = np.random.default_rng(0)
    data = 50e-15 * rng.standard_normal((info["nchan"], round(10 * info["sfreq"])))
    pattern = lead_fields(info, DIPOLE, origin=ORIGIN)[:, 0, 1]
    rows = mne.pick_types(info, meg=True, ref_meg=False, exclude=())
    data[rows] += np.outer(pattern, 3e-9 * rng.standard_normal(data.shape[1]))
    return mne.io.RawArray(data, info, verbose="error")
