"""The options that choose a cleaning, and the models that they lead to."""

from __future__ import annotations

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mne

import mne_refnoise as rn

from ..core.channels import good_names, picked_names
from ..core.electrodes import eeg_names

if TYPE_CHECKING:
    from ..core.transformer import Transformer

OWN_ROOM = "auto"
_ELECTRODES = ("eeg", "seeg", "ecog", "dbs")
# The class behind each method, and the options that it takes beside --picks.
_METHODS = {
    "auto": ("AutoDenoiser", ("refs", "array")),
    "array": ("ArrayDenoiser", ("refs",)),
    "fdaf": ("FDAF", ("refs", "window", "select", "block")),
    "regression": ("ReferenceRegression", ("refs", "window", "lags", "ref_band")),
    "gradiometer": ("SyntheticGradiometer", ("refs", "order")),
    "ale": ("AdaptiveLineEnhancer", ()),
    "blinks": ("BlinkFilter", ("eog", "assume_frontal")),
}
_METHOD_OPTIONS = sorted({name for _, names in _METHODS.values() for name in names})
# Everything on which the cleaned samples depend.
OPTIONS = ("method", "picks", "fit_on", "mains", *_METHOD_OPTIONS)


def add_method_options(parser: ArgumentParser) -> None:
    """Add the options in `OPTIONS`."""
    add = parser.add_argument
    add("--method", choices=_METHODS, help="default: auto for MEG, blinks for EEG")
    add("--refs", nargs="+", metavar="NAME", help="the reference channels")
    add("--picks", nargs="+", metavar="NAME", help="the channels or types to clean")
    add(
        "--fit-on",
        type=lambda text: text if text == OWN_ROOM else Path(text),
        metavar="EMPTY_ROOM",
        help="fit on this recording; auto takes each BIDS run's own empty room",
    )
    add("--mains", action="store_true", default=None, help="also remove mains from EEG")
    add = parser.add_argument_group("options of single methods").add_argument
    add(
        "--array",
        action=BooleanOptionalAction,
        help="auto: always, or never, use the sensor array as its own reference",
    )
    add("--eog", nargs="+", metavar="NAME", help="blinks: the EOG channels, or none")
    add(
        "--assume-frontal",
        action="store_true",
        default=None,
        help="blinks: go on though no channel seems to be near the eyes",
    )
    add("--order", type=int, help="gradiometer: 1, 2 or 3")
    add("--lags", type=float, metavar="S", help="regression: lags either way")
    add("--ref-band", type=float, nargs=2, metavar="HZ", help="regression: its band")
    add("--window", type=float, metavar="S", help="regression: sliding; fdaf: Hann")
    add("--select", choices=("significant", "stationary", "all"), help="fdaf")
    add("--block", type=float, metavar="S", help="fdaf: refit this often")


def method_options(args: Namespace, method: str) -> dict[str, Any]:
    """Return the constructor's arguments, refusing options of other methods."""
    given = {o: v for o in _METHOD_OPTIONS if (v := getattr(args, o)) is not None}
    for option in given.keys() - set(_METHODS[method][1]):
        takers = " or ".join(m for m in _METHODS if option in _METHODS[m][1])
        flag = ("no-" if given[option] is False else "") + option.replace("_", "-")
        raise ValueError(f"--{flag} needs --method {takers}; the method is {method}.")
    if "refs" in given:
        given["ref_picks"] = given.pop("refs")
    if [name.lower() for name in given.get("eog", ())] == ["none"]:
        given["eog"] = None
    return {**given, "picks": args.picks}


def chosen_model(args: Namespace, info: mne.Info) -> Transformer:
    """Make the model that the options ask for, or that suits the recording."""
    has_meg = picked_names(info, ["meg", "ref_meg"])
    method = args.method or ("auto" if has_meg or args.refs else "blinks")
    return getattr(rn, _METHODS[method][0])(**method_options(args, method))


def mains_channels(args: Namespace, info: mne.Info) -> list[str]:
    """Return the electrodes that ``--mains`` would treat, within ``--picks``."""
    typed = good_names(info, picked_names(info, _ELECTRODES))
    if args.picks:
        picked = picked_names(info, args.picks) if typed else []
        return [name for name in typed if name in picked]
    try:
        return eeg_names(info) if typed else []
    except ValueError:  # their labels all say that they are something else
        return []
