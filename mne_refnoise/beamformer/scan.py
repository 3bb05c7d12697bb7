"""Going through the sources block by block, on several threads."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mne.utils import logger
from tqdm import tqdm

from ..core.messages import log
from ..core.threads import for_each, single_threaded_blas
from ..sensors.lead_fields import FieldModel, coil_fields, source_blocks
from . import equations
from .equations import IMAGE_SHARE
from .fields import GivenFields
from .whitening import Spectrum

_LONG_SCAN = 2e7  # sources times channels from which a progress bar is worth it

# What robust weights allow for, as shares of a lead field: errors of gain and of the
# head model, and a source that is a few millimetres from its voxel. A field changes by
# about 1.5 times such a shift over the distance to the nearest sensor.
_FIELD_ERROR = 0.1
_SHIFT = 1.5 * 0.0045
MOST_ERROR = 0.4  # beyond this, neighbouring sources merge
# Against a real skull, the fields of a sphere or the template are 0.1 to 0.37 off.
_WIDE_ERROR = 0.3


@dataclass(frozen=True)
class Block:
    """Some sources, with what all images and weights are made from."""

    gain: np.ndarray  # (rank, k, n), in the basis of the spectrum
    axes: np.ndarray  # (k, 3, n), in the head frame
    error: np.ndarray  # (n,): the relative error to allow for; 0 gives plain weights
    spectrum: Spectrum
    rule: str  # one of equations.ORIENTATIONS

    def images(self) -> np.ndarray:
        """Return the single-state images and the orientation, (n, 4 + 3)."""
        images, direction, _ = self._scanned
        return np.vstack([images, self._in_head(direction)]).T

    def image_weights(self) -> np.ndarray:
        """Return the H of the images, (n, rank), with unit output for the noise."""
        return equations.with_unit_noise(self._weights(self._scanned[2]))

    def weights(self) -> np.ndarray:
        """Return the H of virtual sensors, (n, rank), with unit gain."""
        return self._weights(equations.loading(self.gain, self.spectrum, self.error))

    def joint_weights(self) -> np.ndarray:
        """Return weights that each pass one source, and block all the others."""
        direction = equations.joint_directions(self.gain, self.spectrum, self.error)
        lead = equations.oriented(self.gain, self._signed(direction))
        return equations.joint_weights(lead, self.spectrum, self.error)

    def contrast_filters(self, kind: str, mean: np.ndarray) -> np.ndarray:
        """Return the filters for `equations.contrast`; no state's label enters them."""
        _, direction, mu = self._scanned
        lead = equations.oriented(self.gain, direction)[:, np.newaxis]
        filters = equations.filters(lead, self.spectrum, mu)
        if self.rule == "max-ratio" and len(direction) > 1:
            # With a strong source's mu, the orientation across it would pass every
            # neighbour's change, and show that as a second source.
            others = equations.across(self.gain, direction)
            mu = equations.loading(others, self.spectrum, self.error, IMAGE_SHARE)
            filters = np.hstack([filters, equations.filters(others, self.spectrum, mu)])
        return equations.sphered(filters, mean if kind == "pseudo_f" else None)

    @cached_property
    def _scanned(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        images, direction, mu = equations.single_state_images(
            self.gain, self.spectrum, self.rule, self.error
        )
        return images, self._signed(direction), mu

    def _weights(self, mu: np.ndarray) -> np.ndarray:
        lead = equations.oriented(self.gain, self._scanned[1])
        return equations.weights(lead, self.spectrum, mu)

    def _in_head(self, direction: np.ndarray) -> np.ndarray:
        return np.einsum("kn,kan->an", direction, self.axes)

    def _signed(self, direction: np.ndarray) -> np.ndarray:
        """Make the largest head-frame part of each free orientation positive."""
        if len(self.axes) == 1:
            return direction
        vectors = self._in_head(direction)
        largest = np.abs(vectors).argmax(axis=0)
        return direction * np.sign(vectors[largest, np.arange(len(largest))])


@dataclass(frozen=True)
class Scanner:
    """Lead fields in the basis of a spectrum, never more than a block per thread."""

    fields: FieldModel | GivenFields
    positions: np.ndarray  # (n_sources, 3), in the head frame
    spectrum: Spectrum
    rule: str  # one of equations.ORIENTATIONS
    robust: bool | float  # whether to allow for errors in the lead fields, or how large
    sensors: np.ndarray  # (n_sensors, 3), in the head frame
    n_jobs: int

    def subset(self, rows: np.ndarray | slice) -> Scanner:
        """Return a scanner over some of the sources."""
        fields = self.fields
        if isinstance(fields, GivenFields):
            fields = GivenFields(fields.gain[..., rows], fields.axes[..., rows])
        return replace(self, fields=fields, positions=self.positions[rows])

    def each(
        self, work: Callable[[slice, Block], object], is_long: bool = False
    ) -> None:
        """Call a function with the rows of every block, and the block."""
        n_sources, n_coils = len(self.positions), self._to_basis.shape[1]
        is_long = is_long or n_sources * n_coils > _LONG_SCAN
        with single_threaded_blas(), progress_bar(n_sources, "voxel", is_long) as bar:

            def step(rows: slice) -> None:
                work(rows, self.block(rows))
                bar.update(len(self.positions[rows]))

            for_each(step, source_blocks(n_sources, n_coils), self.n_jobs)

    def map(self, function: Callable[[Block], np.ndarray], *shape: int) -> np.ndarray:
        """Join what a function returns for each block: a `shape` for every source."""
        result = np.empty((len(self.positions), *shape))

        def fill(rows: slice, block: Block) -> None:
            result[rows] = function(block)

        self.each(fill)
        return result

    def block(self, rows: slice | list[int]) -> Block:
        """Compute the lead fields of some sources."""
        positions = self.positions[rows]
        if isinstance(self.fields, FieldModel):
            gain, axes = coil_fields(self.fields, positions)
            has_conductor = self.fields.skull is not None
        else:
            gain, axes = self.fields.gain[..., rows], self.fields.axes[..., rows]
            has_conductor = True
        gain = np.tensordot(self._to_basis, gain, 1)
        if has_conductor and len(axes) == 3:
            gain, axes = equations.without_weakest(gain, axes)
        return Block(gain, axes, self._error(positions), self.spectrum, self.rule)

    @cached_property
    def _to_basis(self) -> np.ndarray:
        if isinstance(self.fields, GivenFields):
            return self.spectrum.whitener
        return self.spectrum.whitener @ self.fields.mixing

    def _error(self, positions: np.ndarray) -> np.ndarray:
        if self.robust is not True:
            return np.full(len(positions), self.robust, float)
        # |s - p|^2 = (s, |s|^2) . (-2 p, 1) + |p|^2 is several times faster than cdist.
        left = np.column_stack([self.sensors, np.sum(self.sensors**2, axis=1)])
        right = np.vstack([-2 * positions.T, np.ones(len(positions))])
        nearest = np.min(left @ right, 0, initial=np.inf) + np.sum(positions**2, axis=1)
        shifted = _SHIFT / np.sqrt(np.maximum(nearest, _SHIFT**2))
        return np.minimum(np.hypot(_FIELD_ERROR, shifted), MOST_ERROR)


def scan(scanner: Scanner, may_widen: bool) -> tuple[Scanner, np.ndarray, np.ndarray]:
    """Return the scanner that was used, the single-state images and the orientations.

    With `may_widen`, robust weights allow for a wide error if that doubles the power
    of the strongest source, which shows that it was cancelling itself.
    """
    columns = scanner.map(Block.images, len(equations.SINGLE_STATE) + 3)
    if may_widen and scanner.robust:
        wide = replace(scanner, robust=_WIDE_ERROR)
        peak = int(columns[:, equations.SINGLE_STATE.index("normalized")].argmax())
        own_power, wide_power = (
            each.block([peak]).weights()[0] ** 2 @ scanner.spectrum.variances
            for each in (scanner, wide)
        )
        if wide_power > 2 * own_power:
            log(
                "The strongest source fits the head model poorly, so the weights allow "
                f"for lead fields that are {_WIDE_ERROR:.0%} off. The shell with the "
                "subject's own skull would be sharper."
            )
            return scan(wide, may_widen=False)
    return scanner, columns[:, :-3].T, columns[:, -3:]


def progress_bar(total: int, unit: str, is_long: bool) -> tqdm:
    """Show a bar for long work at MNE's default log level, or on a terminal."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    is_wanted = logger.isEnabledFor(logging.WARNING if on_terminal else logging.INFO)
    hidden = not (is_long and is_wanted)
    return tqdm(desc="SAM", total=total, unit=unit, unit_scale=True, disable=hidden)
