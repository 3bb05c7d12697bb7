"""The synthetic gradiometer: weights from the sensors' geometry alone."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import ClassVar

import mne
import numpy as np

from ..core import spans
from ..core.channels import Picks, compensation_grade
from ..core.checks import check_option
from ..core.fit_conditions import FitConditions
from ..core.messages import Verbose
from ..core.model_checks import Shape
from ..core.projection import Projection
from ..core.provenance import history
from ..core.recording import Recording
from ..sensors.coils import GeometryError, coils_from_info
from ..sensors.harmonics import external_fields
from .base import ReferenceTransformer
from .filtering.tracks import Tracks

ORDERS = (1, 2, 3)
_NEGLIGIBLE = 1e-6  # positions are stored in single precision
_RANK_SAMPLES = 200
# How the history names a step that has taken distant fields out, or has not.
_SUBTRACTION = re.compile(
    "SyntheticGradiometer|ReferenceRegression|FDAF|AutoDenoiser|ArrayDenoiser$"
)
_NO_SUBTRACTION = re.compile("subtracting at 0 of|Nothing was gained")
_FITTED_METHODS = "FDAF or ReferenceRegression (--method fdaf or regression)"


def gradiometer_weights(S: np.ndarray, R: np.ndarray) -> np.ndarray:
    """Return W = S R^+, the smallest weights with which S - W R is least.

    S (n_signal, n_fields) and R (n_refs, n_fields) hold what the signal sensors and
    the references measure of each field that is to be cancelled. For uniform fields
    and an orthogonal triplet, W holds the sensors' directions: Kim et al.'s S - P.B.
    """
    return S @ np.linalg.pinv(R, rcond=_NEGLIGIBLE)


def _weights_from_geometry(
    info: mne.Info, names: list[str], ref_names: list[str], order: int
) -> np.ndarray:
    """Cancel all distant fields up to an order, or raise a GeometryError."""
    try:
        coils = [coils_from_info(info, group) for group in (names, ref_names)]
    except GeometryError as error:
        raise GeometryError(f"{error} {_FITTED_METHODS} need none.") from error
    centre = coils[1].points.mean(axis=0)
    signal, references = (
        group.measure(external_fields(group.points - centre, order)) for group in coils
    )
    if np.abs(signal).max() < _NEGLIGIBLE:
        raise GeometryError(
            "The signal coils are gradiometers and see no uniform field, so all "
            f"order-{order} weights are zero. Use order 2 or 3, or {_FITTED_METHODS}."
        )
    weights = gradiometer_weights(signal, references)
    if np.abs(signal - weights @ references).max() > _NEGLIGIBLE * np.abs(signal).max():
        rank = np.linalg.matrix_rank(references, _NEGLIGIBLE)
        lower = "a lower order, or " if order > 1 else ""
        raise GeometryError(
            f"Too few references for order {order}: their geometry tells apart {rank} "
            f"of its {signal.shape[1]} field components. Use {lower}{_FITTED_METHODS}."
        )
    return weights


def earlier_compensation(info: mne.Info) -> str | None:
    """Say how references have been subtracted from the data already, if they have."""
    if grade := compensation_grade(info):
        return (
            f"The data are already compensated, at grade {grade}. Call "
            f"apply_gradient_compensation(0) first, or use {_FITTED_METHODS}."
        )
    for note in history(info):
        if _SUBTRACTION.match(note) and not _NO_SUBTRACTION.search(note):
            return (
                f"The data are already compensated, by {note.partition('(')[0]}, and a "
                "gradiometer would subtract the interference twice. Start from the "
                f"original recording, or use {_FITTED_METHODS}."
            )
    return None


class SyntheticGradiometer(ReferenceTransformer):
    """Cancel the fields of distant sources, with weights from the geometry.

    Parameters
    ----------
    order : 1 | 2 | 3
        1 cancels a uniform field, 2 also its gradients, and 3 also its second
        derivatives. They need 3, 8 and 15 independent references.
    picks : str | list | slice | None
        The channels to clean; None is the good MEG channels.
    ref_picks : str | list | slice | None
        The references; None is the good ``ref_meg`` channels.
    info : Info | None
        Describes the data when they are arrays.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    weights_ : ndarray, shape (n_channels, n_refs)
        The output is ``signal - weights_ @ references``. Rows follow ``ch_names_``
        and columns ``ref_names_``.

    See Also
    --------
    FDAF : Weights that are fitted to the data, for each frequency.

    Notes
    -----
    The weights cannot overfit, but they add the references' own noise at every
    frequency and alter the lead field: see `correct_forward`. Data that have been
    compensated, at the factory or by this package, are refused.

    References
    ----------
    Kim, Lee, Kwon, Kim and Kang (2003). Background noise reduction by software
    methods in the 37-channel SQUID magnetometer system. J. Biomed. Eng. Res. 24,
    167-173.

    Examples
    --------
    >>> import mne_refnoise as rn
    >>> raw = rn.simulation.simulate_room(8, ref_noise=1).raw
    >>> model = rn.SyntheticGradiometer(order=2, verbose=False).fit(raw)
    >>> model.weights_.shape
    (37, 11)
    """

    _fitted: ClassVar[tuple[str, ...]] = (*ReferenceTransformer._fitted, "weights_")
    _learns_from_data = False

    def __init__(
        self,
        *,
        order: int = 1,
        picks: Picks = None,
        ref_picks: Picks = None,
        info: mne.Info | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.order = order
        self.picks = picks
        self.ref_picks = ref_picks
        self.info = info
        self.verbose = verbose

    def _check_params(self, recording: Recording) -> None:
        check_option("order", self.order, ORDERS)
        if problem := earlier_compensation(recording.info):
            raise ValueError(problem)

    def _looks_around(self) -> bool:
        return False

    def _needs_screening(self, recording: Recording, usable: list[spans.Span]) -> bool:
        # In a computed field without noise, sound references can be flat or alike.
        ((start, stop),) = spans.spread(usable, _RANK_SAMPLES, 1)
        sample = recording.read(recording.rows(self.ch_names_), start, stop)
        most = self.order * (self.order + 2)
        sample = np.nan_to_num(sample, posinf=0, neginf=0)
        return not min(sample.shape) > most >= np.linalg.matrix_rank(sample)

    def _learn(self, tracks: Tracks, recording: Recording) -> None:
        self.weights_ = _weights_from_geometry(
            recording.info, self.ch_names_, self.ref_names_, int(self.order)
        )
        self.projectors_ = []

    def _conditions_of_fit(self, recording: Recording) -> FitConditions:
        # The weights are for unprojected data, whatever the fit was given.
        conditions = super()._conditions_of_fit(recording)
        return replace(conditions, projection=Projection.none())

    def _depends_on_rate(self) -> bool:
        return False

    def _check_compatible(self, recording: Recording) -> None:
        super()._check_compatible(recording)
        self._check_params(recording)

    def _shapes(self) -> dict[str, Shape]:
        size = len(self.ch_names_), len(self.ref_names_)
        return super()._shapes() | {"weights_": size}

    def _summary(self) -> str:
        return f"{self._channels()}, order {self.order}"
