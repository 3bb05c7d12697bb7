"""Cleaning with the sensor array as its own reference."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import mne
import numpy as np

from ...core.channels import Picks, picked_names, without_flat
from ...core.checks import check_option
from ...core.messages import Verbose, counted, warn
from ...core.recording import Recording
from ...core.streaming import Blocks
from ...core.threads import single_threaded_blas
from ...sensors.lead_fields import checked_positions
from ..filtering.picking import choose_channels
from ..forward import Band, SpatialTransformer, checked_band
from ..mains.stage import MainsFit
from .cleaning import clean_stage
from .fit import STAGE_RECORDS, fit_array_or_mains
from .stage import BRAIN_CHECK_BAND, ArrayFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ArrayDenoiser(SpatialTransformer):
    """Remove, band by band, the interference that a head cannot have produced.

    It needs no references, but uses them where there are some. On EEG, and on MEG
    without sensor positions, it removes only the mains and its harmonics.

    Parameters
    ----------
    picks : str | list | slice | None
        The channels to clean; None is the good MEG channels, or without any the
        good EEG and other data channels.
    origin : array-like, shape (3,) | "auto"
        The centre of the head, in the head frame and in metres. ``"auto"`` takes it
        from the head shape, or else from a sphere that fits the sensors.
    ref_picks : str | list | slice | None
        The references; None is the good ``ref_meg`` channels, and ``[]`` none.
    info : Info | None
        Describes the data when they are arrays.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    ch_names_ : list of str
        The channels that are cleaned.
    ref_names_ : list of str
        The references in use.
    stage_ : ArrayFit | MainsFit
        The spatial filters, or the mains where there is no geometry.
        ``describe().table`` lists what is removed, and at what cost.

    See Also
    --------
    AutoDenoiser : Combines this with the reference methods.
    FDAF : Subtracts reference channels alone.

    Notes
    -----
    On radial sensors alone, distant fields look like those of deep sources. Such
    fields are removed only where the data are of little use with them, and a
    warning tells the cost.

    References
    ----------
    The filter is a relative of the generalised sidelobe canceller:
    L. J. Griffiths and C. W. Jim, "An alternative approach to linearly constrained
    adaptive beamforming", IEEE Transactions on Antennas and Propagation 30(1),
    27-34, 1982.

    Examples
    --------
    >>> import mne_refnoise as rn
    >>> raw = rn.simulation.simulate_opm_room(10).raw
    >>> model = rn.ArrayDenoiser(verbose=False).fit(raw)
    >>> bool(rn.quality.band_change(raw, model.transform(raw)).median[-1] < -30)
    True
    >>> model.brain_change((8, 13)) < 0.2
    True
    """

    _fitted: ClassVar[tuple[str, ...]] = (
        *SpatialTransformer._fitted,
        *("ref_names_", "stage_"),
    )
    _records = (*SpatialTransformer._records, *STAGE_RECORDS)
    _follows_projectors = True

    stage_: ArrayFit | MainsFit

    def __init__(
        self,
        *,
        picks: Picks = None,
        origin: Sequence[float] | np.ndarray | str = "auto",
        ref_picks: Picks = None,
        info: mne.Info | None = None,
        verbose: Verbose = None,
    ) -> None:
        self.picks = picks
        self.origin = origin
        self.ref_picks = ref_picks
        self.info = info
        self.verbose = verbose

    @single_threaded_blas()
    def _fit(self, recording: Recording) -> None:
        origin = None
        if isinstance(self.origin, str):
            check_option("origin", self.origin, ("auto",))
        else:
            origin = checked_positions("origin", self.origin, single=True)
        without = self.ref_picks is not None and not picked_names(
            recording.info, self.ref_picks, "ref_picks"
        )
        names, references = choose_channels(
            recording.info, self.picks, None if without else self.ref_picks, False
        )
        references = [] if without else references
        sound, usable = recording.usable(names + references)
        sound = without_flat(sound, recording.live(sound))
        self.ch_names_ = [name for name in names if name in sound]
        references = [name for name in references if name in sound]
        if not self.ch_names_:
            raise ValueError("All signal channels are flat or NaN. Choose others.")
        self.stage_ = fit_array_or_mains(
            recording, self.ch_names_, references, usable, origin
        )
        self.ref_names_ = self.stage_.names[len(self.ch_names_) :]
        if isinstance(self.stage_, ArrayFit):
            self.stage_.warn_if_costly()
        if not self.stage_.found:
            words = [f"The data stay as they are: {self.stage_.summary()}."]
            warn(" ".join(words + self.stage_.remarks()))

    def _clean(self, recording: Recording) -> Blocks:
        return clean_stage(self.stage_, recording)

    def _input_names(self) -> list[str]:
        return self.stage_.names

    def _shapes(self) -> dict[str, Any]:
        return {"ch_names_": (len(self.stage_.names) - len(self.ref_names_),)}

    def _mark(self) -> str | None:
        is_spatial = isinstance(self.stage_, ArrayFit) and self.stage_.found
        return type(self).__name__ if is_spatial else None

    def spatial_filter(self, band: Band = None) -> tuple[np.ndarray, list[str]]:
        """Return what the cleaning does to a field pattern, such as a lead field.

        Parameters
        ----------
        band : (float | None, float | None) | None
            In hertz; the filter is averaged over it. None is 1 to 45 Hz.

        Returns
        -------
        matrix : ndarray, shape (n_channels, n_inputs)
            Takes a field at the inputs to the cleaned field at ``ch_names_``.
        input_names : list of str
            ``ch_names_``, and then ``ref_names_``.
        """
        self._check_fitted()
        matrix = self.stage_.matrix(*checked_band(band, self.sfreq_))
        return matrix, self.ch_names_ + self.ref_names_

    def brain_change(self, band: Band = BRAIN_CHECK_BAND) -> float:
        """Return how much the cleaning alters the brain's field.

        Parameters
        ----------
        band : (float | None, float | None) | None
            In hertz.

        Returns
        -------
        change : float
            The RMS error of a dipole's field over the field's size, for dipoles all
            over the head and a flat spectrum in the band. 0.1 is 10 %.
        """
        self._check_fitted()
        return self.stage_.brain_change(*checked_band(band, self.sfreq_))

    def _summary(self) -> str:
        words = [counted(len(self.ch_names_), "channel")]
        if self.ref_names_:
            words.append(counted(len(self.ref_names_), "reference"))
        return ", ".join([*words, self.stage_.summary()])

    def _finding(self) -> str | None:
        return self.stage_.finding()

    def _brain_effect(self) -> str:
        return self.stage_.brain_effect()

    def _remarks(self) -> list[str]:
        return self.stage_.remarks()

    def _table(self) -> list[dict[str, Any]]:
        return self.stage_.table()

    def plot(self, *, show: bool = True) -> Figure:
        """Plot what is removed and how much the brain's field is altered, by band.

        Parameters
        ----------
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : Figure
        """
        self._check_fitted()
        return self.stage_.plot(show)
