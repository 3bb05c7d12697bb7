"""Permutation tests of a whole image, corrected by the distribution of its maximum.

The weights come from the pooled covariance, which no relabelling and no flip of a
trial's sign changes. So they are computed once, and only their output is permuted.
Pseudo-T's choice between plain and robust weights is made anew for each permutation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..core import spans
from ..core.checks import check_memory, check_number
from ..core.messages import counted, warn
from ..core.spans import Span, slices
from . import equations
from .images import Contrast
from .samples import Samples
from .scan import Block, Scanner

TESTABLE = (*equations.CONTRASTS, "event_related")
_TIE = 1e-4  # values this close are equal; the permutations use single precision
_AT_ONCE = 128  # permutations whose images stay in the cache
_FEWEST_STRETCHES = 5  # in each state; four against four cannot go below p = 0.03
_BLOCKS_PER_STATE = 6  # few, to outlast slow changes; p can still reach 0.002
_UNEQUAL = 1.2  # windows whose lengths differ by more do not have the same statistics
_SAME_DATA = 1e-3  # how closely the trials must add up to the fitted covariances
_OTHER_DATA = (
    "These are not the active and control data of the fit, or they have been changed "
    "since. Fit again, and then test."
)

# The permuted images' maxima, the scheme in words, and how many of them can differ.
Null = tuple[np.ndarray, str, int]


@dataclass(frozen=True)
class Significance:
    """The outcome of a test."""

    kind: str  # of the image
    maxima: np.ndarray  # the largest size in the image, and then in each permuted one
    alpha: float  # the chance of any false positive in the image, at the threshold
    scheme: str  # what was permuted, in words

    @classmethod
    def of(cls, kind: str, image: np.ndarray, null: Null, alpha: float) -> Significance:
        """Set an image beside its permutations; warn if it had no chance."""
        maxima, scheme, n_distinct = null
        if min(n_distinct, len(maxima) + 1) < 1 / alpha:
            warn(
                f"{len(maxima):,} permutations of {scheme} are too few to reach p = "
                f"{alpha:g}. Use more permutations, or more trials."
            )
        return cls(kind, np.append(np.abs(image).max(), maxima), float(alpha), scheme)

    @property
    def threshold(self) -> float:
        """The size above which p is at most `alpha`."""
        allowed = math.floor(self.alpha * len(self.maxima) + 1e-9)
        return float(np.sort(self.maxima)[::-1][allowed] / (1 - _TIE))

    def p_values(self, values: np.ndarray) -> np.ndarray:
        """Return the share of the maxima that reach the size of each value."""
        smaller = np.searchsorted(np.sort(self.maxima), np.abs(values) * (1 - _TIE))
        return (len(self.maxima) - smaller) / len(self.maxima)

    def is_of(self, image: np.ndarray) -> bool:
        """Tell whether an image is the one that was tested."""
        return math.isclose(np.abs(image).max(), self.maxima[0], rel_tol=1e-6)

    @property
    def caption(self) -> str:
        """The threshold in words."""
        return f"Threshold {self.threshold:.4g} for a corrected p of {self.alpha:g}"

    def __str__(self) -> str:
        count = len(self.maxima) - 1
        return f"{self.caption}, from {count:,} permutations of {self.scheme}."


def check_request(n_permutations: int, alpha: float, block: float | None) -> None:
    """Refuse a test's parameters before any work is done."""
    check_number("n_permutations", n_permutations, at_least=1, at_most=1e6, whole=True)
    check_number("alpha", alpha, above=0, at_most=0.5)
    if block is not None:
        check_number("block", block, above=0, unit="s")


def generator(random_state: Any) -> np.random.Generator:
    """Seed a Generator, which before NumPy 2.2 cannot start from a RandomState."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    return np.random.default_rng(random_state)


def flip_signs(
    scanner: Scanner, samples: Samples, n_permutations: int, rng: np.random.Generator
) -> Null:
    """Give each trial a random sign before it enters the event-related image."""
    whitener = scanner.spectrum.whitener
    rows = {epoch: row for row, epoch in enumerate(samples.trials())}
    shape = (len(samples.window), len(rows), len(whitener))
    check_memory(4 * math.prod(shape), "These trials", "Crop or decimate them.")
    trials, counts = np.zeros(shape, np.float32), np.zeros(shape[0])
    for epoch, times, data in samples.by_epoch():
        trials[times, rows[epoch]] = (whitener @ data).T
        counts[times] += 1
    trials /= np.sqrt(np.maximum(counts, 1))[:, np.newaxis, np.newaxis]
    signs = rng.choice(np.array([-1, 1], np.float32), (n_permutations, len(rows)))

    def block_maxima(block: Block) -> np.ndarray:
        weights = block.image_weights().T.astype(np.float32, order="C")
        maxima = np.zeros(n_permutations)
        for sample in trials:
            output = sample @ weights
            for some in slices(n_permutations, _AT_ONCE):
                image = signs[some] @ output
                largest = np.maximum(image.max(axis=1), -image.min(axis=1))
                maxima[some] = np.maximum(maxima[some], largest)
        return maxima

    scheme = f"the signs of {counted(len(rows), 'trial')}"
    return _over_blocks(scanner, block_maxima), scheme, 2 ** (len(rows) - 1)


def permute_contrast(
    scanner: Scanner,
    contrast: Contrast,
    kind: str,
    states: Sequence[Samples],
    seconds: float | None,
    n_permutations: int,
    rng: np.random.Generator,
) -> Null:
    """Exchange trials or blocks between the states, or swap each trial's windows."""
    units = exchangeable_units(states, scanner.spectrum.whitener, seconds)
    powers = np.einsum("uii->ui", units.products)
    n_units, n_active = len(units.counts), units.n_active
    is_active = np.arange(n_units) < n_active
    for own, fitted in (is_active, contrast.active), (~is_active, contrast.control):
        found = powers[own].sum(axis=0, dtype=float) / units.counts[own].sum()
        if not np.allclose(found, np.diag(fitted), rtol=_SAME_DATA, atol=_SAME_DATA):
            raise ValueError(_OTHER_DATA)
    if units.is_paired:
        # Swapping a trial's windows flips the sign of their difference.
        sums, counts = np.split(units.products, 2), np.split(units.counts, 2)
        matrices = sums[0] / float(counts[0].sum()) - sums[1] / float(counts[1].sum())
        factors = rng.choice([-1.0, 1.0], (n_permutations, n_active))
        shares = np.full((n_permutations, 1), 0.5)
        mean = (contrast.active + contrast.control) / 2
        scheme = f"the two windows of {counted(n_active, 'trial')}"
        n_distinct = 2 ** (n_active - 1)
    else:
        labels = rng.permuted(np.tile(is_active, (n_permutations, 1)), axis=1)
        matrices, total = units.products, units.counts.sum()
        shares = (labels @ units.counts / total)[:, np.newaxis]
        factors = np.where(labels, 1 / shares, -1 / (1 - shares)) / total
        mean = matrices.sum(axis=0, dtype=float) / total
        scheme = f"{n_active} active and {n_units - n_active} control {units.name}s"
        n_distinct = math.comb(n_units, n_active) // (1 + (2 * n_active == n_units))
    factors, shares = factors.astype(np.float32), shares.astype(np.float32)
    is_plain = contrast.takes_plain(kind, factors @ np.einsum("uii->ui", matrices))

    def block_maxima(block: Block) -> np.ndarray:
        maxima = np.empty(n_permutations)
        for plain in np.unique(is_plain):
            own = replace(block, error=0 * block.error) if plain else block
            filters = own.contrast_filters(kind, mean).astype(np.float32, order="C")
            forms = np.stack(
                [
                    equations.inner(filters, np.tensordot(m, filters, 1))
                    for m in matrices
                ],
                axis=2,
            )
            rows = np.flatnonzero(is_plain == plain)
            for some in (rows[batch] for batch in slices(len(rows), _AT_ONCE)):
                image = equations.contrast(factors[some] @ forms, kind, shares[some])
                maxima[some] = np.abs(image).max(axis=1)
        return maxima

    return _over_blocks(scanner, block_maxima), scheme, n_distinct


def _over_blocks(
    scanner: Scanner, block_maxima: Callable[[Block], np.ndarray]
) -> np.ndarray:
    found = []
    scanner.each(lambda _, block: found.append(block_maxima(block)), is_long=True)
    return np.max(found, axis=0)


@dataclass(frozen=True)
class Units:
    """The trials or blocks that a contrast's test exchanges, the active ones first."""

    products: np.ndarray  # (n_units, rank, rank): each one's sum of outer products
    counts: np.ndarray  # its samples, less its part of the one that the mean took
    n_active: int
    is_paired: bool  # the two halves are the same trials, in the same order
    name: str


def exchangeable_units(
    states: Sequence[Samples], whitener: np.ndarray, seconds: float | None
) -> Units:
    """Cut the two states into trials, or into blocks of so many seconds."""
    if any(samples.recording.kind == "Evoked" for samples in states):
        raise ValueError("A test needs single trials: fit on Epochs or a Raw.")
    if len(states) < 2:
        raise ValueError(_OTHER_DATA)
    recording, trials = states[0].recording, [samples.trials() for samples in states]
    has_epochs = recording.kind == "Epochs"
    is_paired = (
        has_epochs
        and recording is states[1].recording
        and trials[0].keys() == trials[1].keys()
    )
    lengths = [[spans.total(parts) for parts in own.values()] for own in trials]
    shorter, longer = sorted(np.median(own) for own in lengths)
    size: float = shorter
    if is_paired:
        size = math.inf
    elif seconds is not None:
        size = max(seconds * recording.sfreq, 2)
    elif not has_epochs and min(map(len, lengths)) < _FEWEST_STRETCHES:
        size = max(min(shorter, min(map(sum, lengths)) / _BLOCKS_PER_STATE), 2)
        warn(
            f"A state has under {_FEWEST_STRETCHES} separate stretches, so blocks of "
            f"{size / recording.sfreq:.3g} s are permuted. Any slower change of power "
            "then counts as an effect. Set the block length to accept that."
        )
    if has_epochs and longer > _UNEQUAL * shorter:
        warn(
            "The active and the control window differ in length, so the test is "
            "approximate. Give them the same length."
        )
    cuts = [
        (samples, parts, _cut(parts, size))
        for samples, own in zip(states, trials, strict=True)
        for parts in own.values()
    ]
    sizes = [len(blocks) for *_, blocks in cuts]
    check_memory(
        12 * sum(sizes) * len(whitener) ** 2,
        f"The covariances of {sum(sizes):,} trials or blocks",
        "Use fewer trials, or longer blocks.",
    )
    sums = [_products(*cut, whitener) for cut in cuts]
    products, counts = map(np.concatenate, zip(*sums, strict=True))
    name = "trial" if has_epochs and max(sizes) == 1 else "block"
    return Units(products, counts, sum(sizes[: len(trials[0])]), is_paired, name)


def _cut(parts: list[Span], size: float) -> list[Span]:
    """Cut a trial into equal blocks of about `size` samples, none of them empty."""
    count = max(round(spans.total(parts) / size), 1)
    edges = np.linspace(parts[0][0], parts[-1][1], count + 1).round().astype(int)
    return [ends for ends in pairwise(edges.tolist()) if spans.clipped(parts, *ends)]


def _products(
    samples: Samples, parts: list[Span], blocks: list[Span], whitener: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Split a trial's outer products and sample count, as the fit took them."""
    products = np.zeros((len(blocks), len(whitener), len(whitener)), np.float32)
    counts = np.zeros(len(blocks))
    for first, last in parts:
        for start, data in samples.centred((first, last)):
            whitened = whitener @ data
            for low, high in spans.clipped(blocks, start, start + data.shape[1]):
                row = spans.containing(blocks, low)
                piece = whitened[:, low - start : high - start]
                products[row] += piece @ piece.T
                counts[row] += (high - low) * (1 - 1 / (last - first))
    return products, counts
