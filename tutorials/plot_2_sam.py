"""
.. _tut-sam:

==========================
Localise a source with SAM
==========================

Synthetic aperture magnetometry (SAM) estimates the power at each point of a grid.
That estimate holds sensor noise too, and most of it where the sensors see least.
Here we map that noise for the DROS-40 system, watch it hide a dipole in a phantom,
and divide it out. Then we test which peaks are more than noise.
"""

# %%
# Set ``fname`` to an MEG recording of your own, or leave it for the phantom.

from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import mne
import numpy as np

import mne_refnoise as rn
from mne_refnoise.beamformer import box_grid
from mne_refnoise.simulation import simulate_phantom

fname = None

# %%
# Where does the noise go?
# ------------------------
# A noise map needs no data: only the sensors and their noise, here 5 fT. We scan
# a box from 30 mm below the lower coils, for each of the three source models. All
# positions are in MNE's head frame, where the sphere's centre is at z = 40 mm.

centre = np.array([0.0, 0.0, 0.04])
box = box_grid(centre + (-0.15, -0.15, -0.05), centre + (0.15, 0.15, 0.07), 0.005)
models = {
    "current": "Current dipole in free space",
    "magnetic": "Magnetic dipole in free space",
    "sphere": "Current dipole in a sphere",
}
figure = plt.figure(figsize=(12, 9), layout="constrained")
for row, (model, title) in zip(figure.subfigures(3), models.items(), strict=True):
    noise_map = rn.SAM(sources=box, model=model, origin=centre, noise_cov=5e-15)
    noise_map.fit(rn.dros40_info())
    noise_map.plot("noise", at=centre, axes=row.subplots(1, 3), show=False)
    row.suptitle(title, weight="bold")
plt.show()

# %%
# In free space the noise grows smoothly with the distance from the sensors. In a
# sphere it also has a pole at the centre, where a dipole has no field at all.
#
# Look at the data
# ----------------
# The phantom is a sphere of saline with a 13 Hz dipole 33 mm below its surface.

dipole = np.array([0.0113, -0.0071, 0.1047])
data = simulate_phantom(dipole) if fname is None else rn.read_recording(fname)
print(data)

# %%
# Power, noise, and their ratio
# -----------------------------
# Power alone looks like the noise map, and peaks at the centre. The ratio of the
# two, which is SAM's default image, peaks at the source.

sam = rn.SAM(sources=0.003 if fname is None else 0.005).fit(data)
print(sam)
peak = sam.peaks()[0]
position = sam.positions_[peak["index"]]

figure = plt.figure(figsize=(11, 11), layout="constrained")
kinds = ("power", "noise", "normalized")
for row, kind in zip(figure.subfigures(3), kinds, strict=True):
    sam.plot(kind, at=position, axes=row.subplots(1, 3), show=False)
plt.show()

if fname is None:
    print(f"The peak is {1000 * np.linalg.norm(position - dipole):.1f} mm off.")

# %%
# A virtual sensor
# ----------------
# The weights at the peak give the source's time course, in a container like the
# input's. Its channels have the type ``misc``, so MNE's methods need
# ``picks="misc"``.

virtual = sam.transform(data, points=[peak])
course = virtual.get_data(picks="misc").reshape(-1, len(virtual.times))[0]
figure, ax = plt.subplots(figsize=(8, 2.8), layout="constrained")
ax.plot(virtual.times, 1e9 * course)
ax.set(xlabel="Time (s)", ylabel="Moment (nAm)", title="Virtual sensor at the peak")
plt.show()

# %%
# Which peaks are real?
# ---------------------
# Every image has peaks. Here the dipole is 25 times weaker, and we compare twenty
# trials with it and twenty without. A permutation test gives the threshold that
# noise alone passes, anywhere in the image, in one experiment out of twenty.

on = simulate_phantom(dipole, duration=20, peak_to_peak=20e-15)
off = simulate_phantom(dipole, duration=20, peak_to_peak=0, seed=1)
active, control = (mne.make_fixed_length_epochs(r, preload=True) for r in (on, off))
contrast = rn.SAM(sources=0.006).fit(active, control=control)
contrast.test(n_permutations=500, random_state=0)
for row in contrast.describe().table:
    print(", ".join(f"{name}: {value}" for name, value in row.items()))
contrast.plot()

# %%
# Keep the result
# ---------------
# ``sam.image()`` is an MNE source estimate, and any MRI viewer opens the NIfTI
# file. Given ``trans`` and ``mri``, SAM draws on the subject's own MRI, and with
# ``model="shell"`` it uses the shape of the skull.

print(sam.image())
with TemporaryDirectory() as folder:
    sam.save_nifti(Path(folder, "sam.nii.gz"))
    sam.save(Path(folder, "sam.npz"))
    print(rn.read_model(Path(folder, "sam.npz")))
