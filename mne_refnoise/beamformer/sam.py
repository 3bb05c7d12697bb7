"""Synthetic aperture magnetometry, normalised by the sensor noise."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Self

import mne
import numpy as np
from joblib import effective_n_jobs

from ..core.channels import Picks, compensation_grade, rows_of
from ..core.checks import check_number, check_option
from ..core.figures import finish
from ..core.messages import Verbose, counted, log, log_level
from ..core.model import Model
from ..core.model_checks import Shape
from ..core.outputs import PathLike, check_output
from ..core.recording import Inst, Recording
from ..core.threads import single_threaded_blas
from ..sensors.lead_fields import MODELS, FieldModel, warn_if_outside
from ..sensors.skull import Skull
from . import covariance, export, images, sources, statistics, virtual_sensors
from .equations import CONTRASTS, ORIENTATIONS, SINGLE_STATE
from .fields import (
    Cleaning,
    GivenFields,
    as_cleaning,
    given_fields,
    modelled_fields,
    sensor_positions,
    warn_if_uncleaned,
)
from .head import Head, place_head
from .images import Contrast
from .mri import NEEDS_TRANS, read_mri, subject_of
from .peaks import LABELS, Image
from .samples import Samples
from .scan import MOST_ERROR, Scanner, scan
from .selection import MIN_CHANNELS, Reader, Selection, choose_channels
from .sources import Sources
from .statistics import Significance
from .viz import plot_image
from .whitening import Spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FROM_SAMPLES = ("event_related", "kurtosis")
_UNITS = {"mag": (1e15, "fT"), "grad": (1e13, "fT/cm")}


class SAM(Model):
    """A scalar minimum-variance beamformer for any MEG system.

    Parameters
    ----------
    sources : float | ndarray, shape (n, 3) | SourceSpaces | Forward
        A grid spacing in metres, positions in the head frame, or a source space.
        A Forward brings its own lead fields, and `model` and `origin` are unused.
    model : "sphere" | "shell" | "current" | "magnetic"
        A current dipole in a conducting sphere, inside the skull (Nolte's single
        shell) or in free space, or a magnetic dipole in free space.
    origin : "auto" | array-like, shape (3,)
        The centre of the sphere and of the grid, in the head frame. ``"auto"`` fits
        the digitised head shape, and warns of what it assumed where there is none.
        The shell does not use it.
    surface : path-like | ConductorModel | list | dict | "auto" | None
        The inner skull, which bounds the grid and is the shell: a BEM or its file,
        FreeSurfer's ``inner_skull.surf``, or a dict of ``rr`` (metres) and ``tris``.
        These need `trans`. ``"auto"`` fits MNE's fsaverage to the digitised head
        shape, and so does None for the shell.
    cleaning : transformer | list of transformer | None
        The fitted model that cleaned the data, or several in order. The lead fields
        are passed through it, as it acts in `band`. The data are not.
    mu : "auto" | float
        The regularisation in R = C + mu Sigma: more blurs, and lowers the noise.
        ``"auto"`` is about 1 with many samples, and grows as they get fewer. A number
        selects the form of Kim et al., with the smallest eigenvalue as the floor and
        plain weights, so ``SAM(mu=fitted.mu_)`` is another fit. To repeat one, add
        ``noise_cov=fitted.noise_floor_`` or ``noise_floor="bulk"``; if it had a
        `noise_cov`, keep that and add ``robust=fitted.robust_``.
    robust : "auto" | bool | float
        Whether to raise `mu` around strong sources, so that small errors of gain and
        position do not make them cancel themselves. A number is the relative error of
        the lead fields to allow for, up to 0.4. ``"auto"`` is True unless `mu` selects
        plain weights, and 0.3 where a grid's strongest source needs that.
    noise_cov : Covariance | float | dict | None
        Sigma, or the rms of white noise (a dict for ``"mag"`` and ``"grad"``). None
        takes it from the data. For an Evoked, a Covariance is divided by ``nave``.
    band : (float | None, float | None) | None
        In hertz. Applies to the fit and to all time courses.
    tmin, tmax : float | None
        The time window in seconds, both ends included.
    active, control : (float, float) | str | None
        The states that a contrast compares: each a window, or the name of an
        Epochs' event or of a Raw's annotations, taken from `tmin` to `tmax`.
        `active` defaults to all from `tmin` to `tmax` that is not `control`.
    kind : str | None
        The image that `peaks`, `plot`, `save_nifti` and the report show by default.
        None is the one last tested, or ``"pseudo_t"`` with a control, ``"noise"`` for
        a noise map, and else ``"normalized"``.
    orientation : "max-ratio" | "max-power" | "noise-subspace"
        The one that maximises the image's ratio, the one of most power, or the
        one of Kim et al., whose lead field is most nearly orthogonal to the noise
        subspace.
    noise_floor : "auto" | "bulk" | "smallest"
        How Sigma comes from the data: from the median eigenvalue, or from the
        smallest as in Kim et al. ``"auto"`` is the smallest where `mu` is a number
        and there are enough samples. The other two also rescale a `noise_cov`.
    rank : "auto" | int
        The dimensions that SSP, SSS and ICA have left.
    radius : "auto" | float
        Of the grid, in metres: that of the head shape, or else 0.1.
    trans : Transform | path-like | None
        Between the head and the MRI frame: for `surface`, `mri`, SourceSpaces,
        ``src_`` and NIfTI files.
    mri : path-like | None
        The subject's T1, best FreeSurfer's ``T1.mgz``. Plots and the report draw on
        it, and NIfTI files and ``src_`` are aligned with it. It needs `trans`.
    picks : str | list | slice | None
        The channels; only good MEG channels are ever used, and never references.
    info : Info | None
        Describes a Covariance or an array.
    n_jobs : int
        The number of threads; -1 is one per core.
    verbose : bool | str | int | None
        MNE's log level.

    Attributes
    ----------
    ch_names_ : list of str
        The channels that were used.
    positions_ : ndarray, shape (n_sources, 3)
        Each source's place, in metres in the head frame.
    orientations_ : ndarray, shape (n_sources, 3)
        The unit direction that each source's weights pass.
    src_ : SourceSpaces
        The sources, for MNE's functions that plot and morph an image.
    threshold_ : float | None
        The least value that is significant; None before `test`.
    origin_ : ndarray, shape (3,) | None
        The centre of the sphere or the shell; None with a Forward.
    mu_ : float
        The regularisation that was used; robust weights have at least this.
    robust_ : bool | float
        What `robust` came to.
    noise_floor_ : dict
        The rms noise of each channel type, in T or T/m.
    rank_ : int
        The dimensions that were used.
    grade_ : int
        The compensation grade.

    See Also
    --------
    mne_refnoise.beamformer.lead_fields : The head models on their own.
    mne.beamformer.make_lcmv : MNE's beamformer, which also takes EEG.

    References
    ----------
    Kim et al. (2003). Influence of sensor noise on the localization error in
    multichannel SQUID gradiometer system.

    Li, Stoica and Wang (2003). On robust Capon beamforming and diagonal loading.
    IEEE Transactions on Signal Processing 51, 1702-1715.

    Nolte (2003). The magnetic lead field theorem in the quasi-static approximation
    and its use for magnetoencephalography forward calculation in realistic volume
    conductors. Physics in Medicine and Biology 48, 3637-3652.

    Examples
    --------
    >>> import mne_refnoise as rn
    >>> raw = rn.simulation.simulate_phantom(position=(0.01, -0.01, 0.1))
    >>> sam = rn.SAM(sources=0.01, verbose=False).fit(raw)
    >>> peak = sam.peaks()[0]
    >>> [round(1000 * peak[axis]) for axis in "xyz"]
    [10, -10, 100]
    >>> sam.transform(raw, points=[peak]).ch_names
    ['SAM 001']
    """

    _fitted: ClassVar[tuple[str, ...]] = (
        *("ch_names_", "origin_", "mu_", "robust_", "noise_floor_", "rank_", "grade_"),
        *("_sources", "_fields", "_sensors", "_spectrum", "_rule", "_selection"),
        *("_fitted_on", "_cleaning", "_images", "_orientations", "_contrast"),
        "_significance",
    )
    _records = (
        *(Cleaning, Contrast, FieldModel, GivenFields, Selection, Significance),
        *(Skull, Sources, Spectrum),
    )

    _fields: FieldModel | GivenFields
    _contrast: Contrast | None
    _significance: Significance | None  # of the last test
    # These are never saved.
    _data: tuple[Inst, Inst] = (None, None)  # what was fitted, and its control
    _src: mne.SourceSpaces | None = None
    _shown: tuple[str, Any] | None = None  # the default image, computed once

    def __init__(
        self,
        *,
        sources: Any = 0.005,
        model: str = "sphere",
        origin: str | Sequence[float] | np.ndarray = "auto",
        surface: Any = None,
        cleaning: Any = None,
        mu: str | float = "auto",
        robust: str | bool | float = "auto",
        noise_cov: mne.Covariance | float | dict[str, float] | None = None,
        band: tuple[float | None, float | None] | None = None,
        tmin: float | None = None,
        tmax: float | None = None,
        active: tuple[float | None, float | None] | str | None = None,
        control: tuple[float | None, float | None] | str | None = None,
        kind: str | None = None,
        orientation: str = "max-ratio",
        noise_floor: str = "auto",
        rank: str | int = "auto",
        radius: str | float = "auto",
        trans: mne.Transform | PathLike | None = None,
        mri: PathLike | None = None,
        picks: Picks = None,
        info: mne.Info | None = None,
        n_jobs: int | None = -1,
        verbose: Verbose = None,
    ) -> None:
        self.sources = sources
        self.model = model
        self.origin = origin
        self.surface = surface
        self.cleaning = cleaning
        self.mu = mu
        self.robust = robust
        self.noise_cov = noise_cov
        self.band = band
        self.tmin = tmin
        self.tmax = tmax
        self.active = active
        self.control = control
        self.kind = kind
        self.orientation = orientation
        self.noise_floor = noise_floor
        self.rank = rank
        self.radius = radius
        self.trans = trans
        self.mri = mri
        self.picks = picks
        self.info = info
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        control: Any = None,
        info: mne.Info | None = None,
        verbose: Verbose = None,
    ) -> Self:
        """Estimate the covariance and scan the sources.

        Parameters
        ----------
        X : Raw | Epochs | Evoked | ndarray | Covariance | Info
            The data, which are not changed. BAD spans are left out, and a Raw that
            is not preloaded is read in chunks. An Info alone, with ``noise_cov``,
            gives the system's noise-sensitivity map as the ``"noise"`` image.
        y : Info | None
            May stand for `info`. Anything else is ignored, for scikit-learn.
        control : Raw | Epochs | Evoked | Covariance | None
            A control state recorded apart from `X`. The weights are common to both.
        info : Info | None
            Describes a Covariance, if the constructor had none.
        verbose : bool | str | int | None
            MNE's log level for this call.

        Returns
        -------
        self : SAM
            The fitted model.
        """
        self._forget()
        self._data, self._shown, self._src = (None, None), None, None
        if info is None:
            info = y if isinstance(y, mne.Info) else self.info
        with (
            log_level(self.verbose if verbose is None else verbose),
            single_threaded_blas(),
        ):
            try:
                self._fit(X, control, info)
            except BaseException:
                self._forget()
                raise
            log(f"Fitted {self._call()}: {self._summary()}")
        return self

    @property
    def positions_(self) -> np.ndarray:
        """The sources in the head frame, (n_sources, 3): the rows of every image.

        On a grid from a spacing, an image's vertex numbers index it too.
        """
        return self._sources.by_vertex(self._sources.positions)

    @property
    def orientations_(self) -> np.ndarray:
        """The unit direction that each source's weights pass, like ``positions_``."""
        return self._sources.by_vertex(self._orientations)

    @property
    def src_(self) -> mne.SourceSpaces:
        """The sources as MNE's SourceSpaces, which its functions need beside an image.

        A spacing or a `box_grid` gives a volume, and other positions a discrete space.
        It is in the MRI frame if there is a `trans`; set `mri` too, for MNE to plot on
        it, morph, or read an atlas. It is built at first use, in a few seconds.
        """
        self._check_fitted()
        if isinstance(self.sources, mne.Forward):
            return self.sources["src"]
        if isinstance(self.sources, mne.SourceSpaces):
            return self.sources
        if self._src is None:
            self._src = export.source_space(self._sources, self.mri)
        return self._src

    @property
    def threshold_(self) -> float | None:
        """The last test's threshold on the image's absolute value, or None."""
        self._check_fitted()
        return self._significance.threshold if self._significance else None

    def image(self, kind: str = "normalized", inst: Inst = None) -> Any:
        """Compute an image.

        Parameters
        ----------
        kind : str
            ``"normalized"``, ``"power"``, ``"noise"`` or ``"pseudo_z"``;
            ``"pseudo_t"`` or ``"pseudo_f"`` after a fit with a control;
            ``"event_related"`` (one image per sample) or ``"kurtosis"``.
        inst : Raw | Epochs | Evoked | None
            The data for the last two, all of which are used. None takes the fit's
            active window or condition, from data that the model refers to but does
            not copy or save.

        Returns
        -------
        stc : VolSourceEstimate | SourceEstimate | MixedSourceEstimate
            One row per row of ``positions_``, with the vertex numbers of ``src_``. It
            is zero where a source has no field, as at the sphere's centre.
        """
        self._check_fitted()
        check_option("kind", kind, LABELS)
        with log_level(self.verbose):
            if kind in _FROM_SAMPLES:
                return self._data_image(kind, self._active(inst))
            if inst is not None:
                raise ValueError(
                    f"The {kind} image comes from the fitted covariance and takes no "
                    "inst. Fit those data instead."
                )
            if kind in SINGLE_STATE:
                values = self._images[SINGLE_STATE.index(kind)].copy()
            elif self._contrast:
                values = self._contrast.image(self._scanner(), kind)
            else:
                raise ValueError(
                    f"The {kind} image compares two states. Set control to a window or "
                    "a condition, or call fit(active_data, control=control_data)."
                )
        return self._sources.estimate(values)

    def test(
        self,
        kind: str | None = None,
        inst: Inst = None,
        *,
        control: Inst = None,
        n_permutations: int = 1000,
        random_state: int | np.random.Generator | np.random.RandomState | None = None,
        alpha: float = 0.05,
        block: float | None = None,
    ) -> Any:
        """Test an image by permutation, corrected for all its sources and times.

        A contrast's trials or blocks are exchanged between the states, and for the
        event-related image the trials' signs are flipped. The test is two-sided.
        Afterwards `peaks`, `plot` and the report show the threshold.

        Parameters
        ----------
        kind : "pseudo_t" | "pseudo_f" | "event_related" | None
            None is the constructor's `kind` if it is one of these, and else
            ``"pseudo_t"`` after a fit with a control, or ``"event_related"``.
        inst, control : Raw | Epochs | None
            What `fit` was given, for a model that was read from a file. For the
            event-related image, `inst` is as in `image`.
        n_permutations : int
            The smallest p-value is 1 / (n_permutations + 1).
        random_state : int | Generator | RandomState | None
            Seeds the permutations.
        alpha : float
            The chance of any false positive in the image, for ``threshold_``.
        block : float | None
            The length of the blocks in seconds; it should outlast the slow changes
            of power that are not an effect. None keeps whole trials and annotations,
            cut to the shorter state's length. With fewer than five of them in a
            state, it warns and cuts that state into six.

        Returns
        -------
        p_values : VolSourceEstimate | SourceEstimate | MixedSourceEstimate
            With the shape of the image.
        """
        self._check_fitted()
        if kind is None:
            usual = "pseudo_t" if self._contrast else "event_related"
            kind = self.kind if self.kind in statistics.TESTABLE else usual
        check_option("kind", kind, statistics.TESTABLE)
        statistics.check_request(n_permutations, alpha, block)
        scanner, rng = self._scanner(), statistics.generator(random_state)
        with log_level(self.verbose), single_threaded_blas():
            if kind in CONTRASTS:
                stc = self.image(kind)
                data = self._data if inst is None else (inst, control)
                states = self._reader().states(*data)
                assert self._contrast  # or there would be no image
                null = statistics.permute_contrast(
                    scanner, self._contrast, kind, states, block, n_permutations, rng
                )
            else:
                trials = self._active(inst)
                # The weights of an average have adapted to the signs of its trials.
                if trials.recording.kind != "Epochs" or self._fitted_on == "Evoked":
                    raise ValueError(
                        "A test needs single trials: fit on Epochs, not on their "
                        "average. For continuous data, set control and test a contrast."
                    )
                stc = self._data_image(kind, trials)
                null = statistics.flip_signs(scanner, trials, n_permutations, rng)
            self._significance = Significance.of(kind, stc.data, null, alpha)
            self._shown = kind, stc
            log(str(self._significance))
        p_values = self._significance.p_values(stc.data)
        return self._sources.estimate(p_values, stc.tmin, stc.tstep)

    def peaks(
        self, kind: Any = None, *, count: int = 5, min_distance: float = 0.015
    ) -> list[dict[str, float]]:
        """List an image's largest local maxima, or a contrast's largest extremes.

        Parameters
        ----------
        kind : str | source estimate | None
            As for `image`, or an image that it returned. None is the constructor's.
        count : int
            The most peaks to list.
        min_distance : float
            A peak nearer than this to a larger one is left out; in metres.

        Returns
        -------
        peaks : list of dict
            Largest first, ready for ``pandas.DataFrame``: ``index`` (the row of
            ``positions_``), ``x``, ``y``, ``z`` (head frame, metres), ``value``, and
            ``time`` for an image over time. After `test` of this image, also its
            corrected ``p`` and the ``threshold``.
        """
        check_number("count", count, at_least=1, whole=True)
        check_number("min_distance", min_distance, at_least=0, at_most=1, unit="m")
        return self._resolve(kind).peaks(count, min_distance)

    def plot(
        self,
        kind: Any = None,
        *,
        at: Sequence[float] | np.ndarray | None = None,
        axes: Sequence[Any] | None = None,
        show: bool = True,
    ) -> Figure:
        """Draw three slices through an image, on the model's `mri` if it has one.

        After `test` of this image, its significant voxels are outlined.

        Parameters
        ----------
        kind : str | source estimate | None
            As for `peaks`. An image over time is drawn at the time of its peak.
        at : array-like, shape (3,) | None
            Where the slices cross, in the head frame, in metres. None is the peak.
        axes : sequence of three Axes | None
            Where to draw; None makes a figure.
        show : bool
            Whether to show the figure.

        Returns
        -------
        figure : Figure
            The figure.
        """
        image = self._resolve(kind)
        unit = "A² m⁴" if self._is_magnetic() else "A² m²"
        return finish(plot_image(image, at, axes, self.mri, unit), show)

    def save_nifti(
        self,
        fname: PathLike,
        kind: Any = None,
        *,
        trans: mne.Transform | PathLike | None = None,
        mri: PathLike | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write an image as NIfTI, with millimetres in its affine.

        Parameters
        ----------
        fname : path-like
            Ends in ``.nii`` or ``.nii.gz``.
        kind : str | source estimate | None
            As for `peaks`. An image over time gets a fourth axis.
        trans : Transform | path-like | None
            Between the head and the MRI frame (FreeSurfer's surface RAS), to which
            the affine then leads. None is the model's own; without one the affine
            leads to the head frame, and the file does not claim to be aligned.
        mri : path-like | None
            The subject's T1, in any voxel order. The affine leads on to its scanner
            coordinates, so that any viewer overlays the two. None is the model's own.
        overwrite : bool
            Whether to replace an existing file.

        Notes
        -----
        Sources on no regular grid, such as a surface, go to the nearest cell of one
        with about their spacing.
        """
        self._check_fitted()
        export.check_nifti_name(fname)
        mri = self.mri if mri is None else mri
        inputs = [mri, None if isinstance(trans, mne.Transform) else trans]
        check_output(fname, overwrite, inputs)
        world = export.world_frame(self._sources, trans, mri)
        export.write_nifti(fname, overwrite, self._resolve(kind), *world)

    def transform(
        self,
        X: Inst,
        points: Any = None,
        *,
        joint: bool = False,
        weight_norm: str | None = None,
        verbose: Verbose = None,
    ) -> Any:
        """Compute virtual sensors: the sources' time courses, filtered to the band.

        Parameters
        ----------
        X : Raw | Epochs | Evoked | ndarray
            The data, which are not changed. Channels are matched by name.
        points : ndarray, shape (n, 3) | sequence of int | list of dict | None
            Positions in the head frame (with a Forward, its nearest sources), rows
            of ``positions_``, or what `peaks` returned. None is every source.
        joint : bool
            Whether to solve for the `points` together, so that each one's weights
            block all the others. Sources that are correlated, and cancel each other
            in the images, then keep their size.
        weight_norm : None | "unit-noise-gain"
            None gives the dipole moment; the other, multiples of the noise's rms.
        verbose : bool | str | int | None
            MNE's log level for this call.

        Returns
        -------
        courses : source estimate | list | Raw | Epochs | Evoked | ndarray
            Without `points`, a source estimate, or one per epoch. With them, the
            same kind as `X`, with a ``misc`` channel per point. An array gives one.
        """
        self._check_fitted()
        scanner = self._scanner()
        if points is not None:
            scanner = virtual_sensors.at_points(scanner, self._sources, points)
        elif joint:
            raise ValueError("joint=True needs a few points to solve for together.")
        with log_level(self.verbose if verbose is None else verbose):
            samples = self._reader().whole(X, with_bad=True)
            data = virtual_sensors.time_courses(scanner, samples, weight_norm, joint)
        has_epochs = samples.recording.kind == "Epochs"
        if isinstance(X, np.ndarray):
            return data if has_epochs else data[0]
        if points is None:
            timing = samples.timing
            estimates = [self._sources.estimate(epoch, *timing) for epoch in data]
            return estimates if has_epochs else estimates[0]
        in_am = not (weight_norm or self._is_magnetic())
        note = f"virtual sensors of {self._call()}"
        return virtual_sensors.as_channels(
            samples, data, scanner.positions, in_am, note
        )

    def fit_transform(self, X: Inst, y: Any = None, *, verbose: Verbose = None) -> Any:
        """Call `fit` and then `transform` on the same data."""
        return self.fit(X, y, verbose=verbose).transform(X, verbose=verbose)

    def to_beamformer(
        self, info: mne.Info | None = None, *, weight_norm: str | None = None
    ) -> mne.beamformer.Beamformer:
        """Export the weights, for :func:`mne.beamformer.apply_lcmv` and its kin.

        Parameters
        ----------
        info : Info | None
            Of the data to apply them to, if its channels are in another order than
            at the fit: MNE does not reorder them.
        weight_norm : None | "unit-noise-gain"
            As for `transform`.

        Returns
        -------
        filters : Beamformer
            It holds the projectors, but does not filter to the band.
        """
        self._check_fitted()
        order = np.arange(len(self.ch_names_))
        if info is not None:
            order = np.argsort(rows_of(info, self.ch_names_))
        return export.beamformer(
            self._sources,
            virtual_sensors.channel_weights(self._scanner(), weight_norm)[:, order],
            [self.ch_names_[row] for row in order],
            self._orientations,
            self.rank_,
            weight_norm,
        )

    def save(self, fname: PathLike, *, overwrite: bool = False) -> None:
        """Save the fitted model, for :func:`~mne_refnoise.read_model`.

        It holds the last `test`, and of `cleaning` the matrix for this band. It holds
        no samples, and of `mri` only the path.

        Parameters
        ----------
        fname : path-like
            Ends in ``.npz``.
        overwrite : bool
            Whether to replace an existing file.
        """
        self._check_fitted()
        saved = copy(self).set_params(cleaning=self._cleaning)
        Model.save(saved, fname, overwrite=overwrite)

    def __sklearn_clone__(self) -> Self:
        # scikit-learn would hand back the cleaning unfitted.
        return super().__sklearn_clone__().set_params(cleaning=self.cleaning)

    def _fit(self, X: Any, control: Any, info: mne.Info | None) -> None:
        mu, rank = self._check_parameters()
        data, self._rule = X, self.orientation
        if isinstance(X, mne.Info):
            # Where the data are the noise, every orientation has the same ratio.
            info, mu, self._rule, self._fitted_on = X, mu or 0.0, "max-power", "Info"
        elif isinstance(X, mne.Covariance):
            self._fitted_on = "Covariance"
        else:
            data = Recording(X, info, dropouts=True)
            info, self._fitted_on = data.info, data.kind
        if info is None:
            raise ValueError("A Covariance needs its Info: call fit(cov, info=info).")

        # These come before the data are read, to fail early.
        names = choose_channels(info, self.picks, self.sources, self.noise_cov)
        head = self._place(info, names)
        self._cleaning = as_cleaning(self.cleaning, info, self.band)
        if self._cleaning and hasattr(X, "info"):
            warn_if_uncleaned(self._cleaning, info)

        self._selection = Selection(
            self.band, self.tmin, self.tmax, self.active, self.control
        )
        found = covariance.gather(
            data, control, info, names, self._selection, self.noise_cov
        )
        nave = getattr(X, "nave", 1)
        self._spectrum, self.noise_floor_ = covariance.to_spectrum(
            found, info, self.noise_cov, nave, self.noise_floor, mu, rank
        )
        self.ch_names_, self.grade_ = found.names, compensation_grade(info)
        self.mu_, self.rank_ = self._spectrum.mu, len(self._spectrum.whitener)

        if head is None:
            self._fields = given_fields(self.sources, info, found.names, self._cleaning)
        else:
            self._fields = modelled_fields(head, info, found.names, self._cleaning)
            warn_if_outside(self._fields, self._sources.positions)
        self._sensors = sensor_positions(info, found.names)
        self.robust_ = self._robust(mu)
        # Among chosen points the peak may merely lie beside a source.
        may_widen = self.robust == "auto" and isinstance(self.sources, Real)
        scanner, self._images, self._orientations = scan(self._scanner(), may_widen)
        self.robust_, self._contrast, self._significance = scanner.robust, None, None
        if len(found.states) > 1:
            pseudo_z = self._images[SINGLE_STATE.index("pseudo_z")]
            self._contrast = Contrast.of(found.states, scanner, int(pseudo_z.argmax()))
        if isinstance(data, Recording):
            self._data = X, control

    def _check_parameters(self) -> tuple[float | None, int | None]:
        """Return mu and the rank, with None for ``"auto"``."""
        check_option("model", self.model, MODELS)
        if self.kind is not None:
            check_option("kind", self.kind, LABELS)
        check_option("orientation", self.orientation, ORIENTATIONS)
        check_option("noise_floor", self.noise_floor, ("auto", "bulk", "smallest"))
        if self.n_jobs is not None:
            check_number("n_jobs", self.n_jobs or None, at_most=1024, whole=True)
        if self.robust != "auto" and not isinstance(self.robust, bool):
            unit = "or 'auto', True or False"
            check_number(
                "robust", self.robust, at_least=0, at_most=MOST_ERROR, unit=unit
            )
        mu = rank = None
        if self.mu != "auto":
            mu = check_number("mu", self.mu, at_least=0, at_most=1e15, unit="or 'auto'")
        if self.rank != "auto":
            check_number("rank", self.rank, at_least=MIN_CHANNELS, whole=True)
            rank = int(self.rank)
        return mu, rank

    def _place(self, info: mne.Info, names: list[str]) -> Head | None:
        """Set the sources and the origin, and return the head; a Forward needs none."""
        if self.mri is not None:
            read_mri(self.mri)
        if isinstance(self.sources, mne.Forward):
            self._sources = sources.of_forward(self.sources, self.trans)
            self.origin_ = None
            return None
        if self.mri is not None and self.trans is None:
            raise ValueError(NEEDS_TRANS)
        head = place_head(
            info, names, self.model, self.origin, self.radius, self.surface, self.trans
        )
        subject = subject_of(self.mri)
        self._sources = sources.place(self.sources, head, self.trans, subject)
        self.origin_ = head.origin
        return head

    def _robust(self, mu: float | None) -> bool | float:
        if self.robust != "auto":
            return self.robust if isinstance(self.robust, bool) else float(self.robust)
        is_repeat = self.noise_floor == "bulk" or isinstance(self.noise_cov, dict)
        return mu is None or (mu > 0 and is_repeat)

    def _scanner(self) -> Scanner:
        return Scanner(
            self._fields,
            self._sources.positions,
            self._spectrum,
            self._rule,
            self.robust_,
            self._sensors,
            effective_n_jobs(self.n_jobs),
        )

    def _reader(self) -> Reader:
        return Reader(self.ch_names_, self.grade_, self._selection, self.info)

    def _is_magnetic(self) -> bool:
        return getattr(self._fields, "model", None) == "magnetic"

    def _active(self, inst: Inst) -> Samples:
        """Return all of `inst`, or without it the active state of the fit."""
        reader = self._reader()
        return reader.states(*self._data)[0] if inst is None else reader.whole(inst)

    def _data_image(self, kind: str, samples: Samples) -> Any:
        if kind == "kurtosis":
            return self._sources.estimate(images.kurtosis(self._scanner(), samples))
        values = images.event_related(self._scanner(), samples)
        return self._sources.estimate(values, *samples.timing)

    def _resolve(self, kind: Any) -> Image:
        """Return the image that a ``kind`` argument stands for."""
        self._check_fitted()
        if kind is None:
            kind, stc = self._default_image()
        elif isinstance(kind, str):
            stc = self.image(kind)
        elif hasattr(kind, "vertices") and kind.shape[:-1] == (len(self.positions_),):
            kind, stc = "image", kind
        else:
            raise ValueError(
                "kind must be an image's name, or a source estimate with a row for "
                f"each of this model's {len(self.positions_)} sources."
            )
        last = self._significance
        tested = last if last and last.is_of(stc.data) else None
        return Image(kind, stc, self._sources, tested)

    def _default_image(self) -> tuple[str, Any]:
        usual = "pseudo_t" if self._contrast else "normalized"
        usual = "noise" if self._fitted_on == "Info" else usual
        kind = self.kind or (self._significance.kind if self._significance else usual)
        if self._shown is None or self._shown[0] != kind:
            if kind in _FROM_SAMPLES and self._data[0] is None:  # as in a model file
                kind = usual
            self._shown = kind, self.image(kind)
        return self._shown

    def _summary(self) -> str:
        noise = " and ".join(
            f"{level * _UNITS[kind][0]:.3g} {_UNITS[kind][1]}"
            for kind, level in self.noise_floor_.items()
        )
        weights = ", robust weights" if self.robust_ else ""
        if self.robust_ and self.robust_ is not True:
            weights += f" for a {self.robust_:.0%} error"
        return (
            f"{counted(len(self.positions_), 'source')}, "
            f"{counted(len(self.ch_names_), 'channel')}, rank {self.rank_}, "
            f"noise floor {noise}, mu {self.mu_:.3g}{weights}"
        )

    def _table(self) -> list[dict[str, Any]]:
        return [self._resolve(None).table_row(peak) for peak in self.peaks()]

    def _remarks(self) -> list[str]:
        untested = "The peaks are not tested for significance: some may be noise."
        return [str(self._resolve(None).tested or untested)]

    def _shapes(self) -> dict[str, Shape]:
        n_sources = len(self.positions_)
        return {
            "positions_": (n_sources, 3),
            "_orientations": (n_sources, 3),
            "_images": (len(SINGLE_STATE), n_sources),
            "_sensors": (None, 3),
        }

    @classmethod
    def _from_format_1(cls, params: dict[str, Any], fitted: dict[str, Any]) -> None:
        fields, old = fitted["_fields"], fitted.pop("_settings")
        placed = Sources(fitted.pop("positions_"), **fitted.pop("_layout"))
        if isinstance(params["sources"], Real):
            placed = sources.on_grid(placed.positions, None, placed.head_to_mri)
        active, *control = fitted.pop("_states")
        tmin, tmax = old["window"]
        changes = np.zeros(len(active))  # they matter only to robust weights
        fitted.pop("_featured", None)
        fitted.update(
            robust_=False,
            _sources=placed,
            _fields=(FieldModel if "mixing" in fields else GivenFields)(**fields),
            _sensors=np.zeros((0, 3)),
            _spectrum=Spectrum(**fitted["_spectrum"]),
            _rule=old["orientation"],
            _selection=Selection(
                old["band"], tmin, tmax, old["active"], params["control"]
            ),
            _fitted_on="Info" if old["kind"] == "noise" else None,
            _cleaning=None,
            _orientations=fitted.pop("orientations_"),
            _contrast=Contrast(active, control[0], changes) if control else None,
            _significance=None,
            _data=(fitted.get("_data"), None),  # a pickle holds them
        )
