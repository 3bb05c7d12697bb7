"""Localise MEG sources with SAM, and write the image as NIfTI."""

from __future__ import annotations

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...core.messages import listed
from ...core.outputs import check_output
from ...core.tables import as_text
from ..command import add_output_options, check_outputs, check_saved_model, write_report
from ..inputs import add_read_option, read_input

if TYPE_CHECKING:
    from ...beamformer.sam import SAM
    from ...core.recording import Inst

_KINDS = (
    *("normalized", "power", "noise", "pseudo_z", "pseudo_t", "pseudo_f"),
    *("event_related", "kurtosis"),
)
_AS_PARAMETERS = (
    *("kind", "radius", "origin", "surface", "trans", "mri", "band", "tmin", "tmax"),
    *("mu", "noise_floor", "robust", "orientation"),
)


def add_arguments(parser: ArgumentParser) -> None:
    """Describe the command's arguments."""
    parser.add_argument("input", type=Path, help="a recording, epochs or an average")
    add_output_options(parser, "the image, ending in .nii.gz or .nii")
    add_read_option(parser)
    parser.add_argument(
        "--kind",
        choices=_KINDS,
        help="the image (default: normalized; pseudo_t with --control, and else "
        "event_related with --permutations)",
    )
    parser.add_argument(
        "--save-model", type=Path, metavar="FILE.npz", help="keep the fitted SAM"
    )

    add = parser.add_argument_group("sources, in metres").add_argument
    add("--spacing", type=float, default=0.005, help="of the grid (default: 0.005)")
    add("--radius", type=float, help="of the grid (default: the head's, or 0.1)")
    add(
        "--origin",
        type=float,
        nargs=3,
        metavar=("X", "Y", "Z"),
        help="the sphere's centre in the head frame (default: from the head shape)",
    )
    add(
        "--model",
        choices=("sphere", "shell", "current", "magnetic"),
        help="of the head (default: sphere, or shell with --surface)",
    )
    add(
        "--surface",
        metavar="FILE",
        help="with --trans, the inner skull: a -bem.fif or .surf; or 'auto' for a "
        "template fitted to the head shape",
    )
    add("--forward", type=Path, metavar="FILE", help="a -fwd.fif in place of all these")
    add("--trans", type=Path, metavar="FILE", help="a -trans.fif: write in MRI space")
    add("--mri", type=Path, metavar="FILE", help="with --trans, the T1 to overlay")

    add = parser.add_argument_group("data, in seconds and hertz").add_argument
    add("--condition", metavar="NAME", help="which of a file's several averages")
    add("--band", type=float, nargs=2, metavar=("LOW", "HIGH"), help="filter to this")
    add("--tmin", type=float, help="the start of the time window")
    add("--tmax", type=float, help="its end")
    for state in ("active", "control"):
        add(
            f"--{state}",
            nargs="+",
            metavar="WHEN",
            help=f"the {state} state: START END, or an event's or annotation's name",
        )
    add("--bads", nargs="+", default=[], metavar="NAME", help="channels to leave out")
    add(
        "--noise-cov", type=Path, metavar="FILE", help="a -cov.fif (default: from data)"
    )
    add(
        "--cleaning",
        type=Path,
        action="append",
        default=[],
        metavar="FILE.npz",
        help="the model that has cleaned the input, to correct the lead fields; may "
        "be repeated, in order",
    )

    add = parser.add_argument_group("weights").add_argument
    add(
        "--mu",
        type=float,
        help="the regularisation (default: automatic); to repeat a fit from its "
        "printed mu, add --noise-floor bulk",
    )
    add("--noise-floor", choices=("auto", "bulk", "smallest"), help="(default: auto)")
    add(
        "--robust",
        action=BooleanOptionalAction,
        help="allow for errors of gain and position (default: yes, unless --mu is "
        "given alone)",
    )
    add(
        "--orientation",
        choices=("max-ratio", "max-power", "noise-subspace"),
        help="(default: max-ratio)",
    )

    add = parser.add_argument_group("significance").add_argument
    add("--permutations", type=int, metavar="N", help="test the image; 1000 is usual")
    add("--alpha", type=float, default=0.05, help="the corrected level (default: 0.05)")
    add("--seed", type=int, default=0, help="of the permutations (default: 0)")
    add("--block", type=float, metavar="SECONDS", help="of continuous data to permute")
    add("--p-values", type=Path, metavar="FILE.nii.gz", help="write -log10(p) as well")

    add = parser.add_argument_group("virtual sensors").add_argument
    add("--virtual-sensors", type=Path, metavar="FILE.fif", help="write time courses")
    add(
        "--peaks",
        type=int,
        default=5,
        metavar="N",
        help="at the N largest peaks (default: 5)",
    )
    add(
        "--at",
        type=float,
        nargs=3,
        action="append",
        metavar=("X", "Y", "Z"),
        help="or at this point of the head frame, in metres; may be repeated",
    )
    add("--joint", action="store_true", help="solve them together, if they correlate")


def run(args: Namespace) -> None:
    """Fit SAM, print the peaks and write the image."""
    _check(args)
    model = _model(args)
    inst = _input(args)
    model.fit(inst)
    # Everything is computed first, so that a refusal leaves no file.
    if args.permutations is not None:
        p_values = model.test(
            n_permutations=args.permutations,
            random_state=args.seed,
            alpha=args.alpha,
            block=args.block,
        )
    if args.virtual_sensors:
        points = args.at or model.peaks(count=args.peaks)
        courses = model.transform(inst, points, joint=args.joint)
    described = model.describe()
    print(f"SAM: {described.summary}\nPeaks in the head frame:")
    print(as_text(described.table), *described.remarks, sep="\n")

    model.save_nifti(args.output, overwrite=args.overwrite)
    print(f"Wrote {args.output}")
    if args.p_values:
        import numpy as np

        # Outside the grid a NIfTI file holds 0, which must not read as significant.
        p_values.data = np.log10(1 / p_values.data)
        model.save_nifti(args.p_values, p_values, overwrite=args.overwrite)
        print(f"Wrote {args.p_values}")
    if args.virtual_sensors:
        from ...io.writing import write_recording

        write_recording(courses, args.virtual_sensors, overwrite=args.overwrite)
        print(f"Wrote {args.virtual_sensors}")
    if args.save_model:
        model.save(args.save_model, overwrite=args.overwrite)
        print(f"Wrote {args.save_model}")
    write_report(args, model)


def _check(args: Namespace) -> None:
    """Refuse the outputs, and options that do not go together, before any work."""
    files = (args.input, args.forward, args.noise_cov, args.trans, args.mri)
    inputs = (*files, args.surface, *args.cleaning)
    check_outputs(args, *inputs)

    from ...beamformer.export import check_nifti_name
    from ...beamformer.statistics import TESTABLE, check_request
    from ...io.formats import is_fif

    check_nifti_name(args.output)
    check_saved_model(args, *inputs)
    if args.kind in ("pseudo_t", "pseudo_f") and not args.control:
        raise ValueError(f"--kind {args.kind} compares two states. Add --control.")
    if args.permutations is not None:
        check_request(args.permutations, args.alpha, args.block)
        if args.kind not in (None, *TESTABLE):
            raise ValueError(f"--permutations needs a --kind of {listed(TESTABLE)}.")
    elif args.p_values or args.block:
        raise ValueError("--p-values and --block belong to a test. Add --permutations.")
    if args.p_values:
        check_nifti_name(args.p_values)
        if args.p_values.resolve() == args.output.resolve():
            raise ValueError("--p-values names the same file as -o. Choose another.")
        check_output(args.p_values, args.overwrite, inputs)
    if args.virtual_sensors:
        if not is_fif(args.virtual_sensors):
            raise ValueError(
                f"--virtual-sensors must end in .fif: {args.virtual_sensors}"
            )
        check_output(args.virtual_sensors, args.overwrite, inputs)
    elif args.at or args.joint:
        raise ValueError("--at and --joint give time courses. Add --virtual-sensors.")


def _model(args: Namespace) -> SAM:
    import mne

    from ...beamformer.sam import SAM
    from ...core.model import read_model

    params: dict[str, Any] = {name: getattr(args, name) for name in _AS_PARAMETERS} | {
        "sources": _read(mne.read_forward_solution, args.forward) or args.spacing,
        "model": args.model or ("shell" if args.surface else None),
        "cleaning": [read_model(path) for path in args.cleaning] or None,
        "noise_cov": _read(mne.read_cov, args.noise_cov),
        "active": _state("--active", args.active),
        "control": _state("--control", args.control),
    }
    return SAM(**{name: value for name, value in params.items() if value is not None})


def _input(args: Namespace) -> Inst:
    from ...core.channels import picked_names

    inst = read_input(args)
    if isinstance(inst, list) or args.condition:
        parts = inst if isinstance(inst, list) else [inst]
        averages = {part.comment: part for part in parts if hasattr(part, "comment")}
        if args.condition not in averages:
            raise ValueError(
                f"--condition must name one of the averages in {args.input}: "
                f"{listed(averages, 12) or 'it has none, so use --active'}."
            )
        inst = averages[args.condition]
    bads = picked_names(inst.info, args.bads, "--bads")
    inst.info["bads"] = list(dict.fromkeys([*inst.info["bads"], *bads]))
    return inst


def _read(reader: Any, path: Path | None) -> Any:
    try:
        return path and reader(path, verbose="error")
    except Exception as error:  # MNE's readers fail in many ways on foreign bytes
        raise ValueError(
            f"Cannot read {path}: it is missing, damaged or not for "
            f"mne.{reader.__name__}. Check the path."
        ) from error


def _state(option: str, words: list[str] | None) -> tuple[float, float] | str | None:
    if words is None:
        return None
    if len(words) == 1:
        return words[0]
    try:
        start, end = map(float, words)
    except ValueError:
        raise ValueError(
            f"{option} takes a start and an end in seconds, or one name in quotes."
        ) from None
    return start, end
