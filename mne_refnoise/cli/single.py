"""One input and one output: the checks before, and what is printed after."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import mne_refnoise as rn

from ..core.channels import picked_names
from ..core.messages import listed
from ..core.outputs import check_output
from ..core.recording import Inst
from ..core.tables import cell_text
from ..io.bids import derivative
from ..io.writing import existing_output
from .cleaning import Cleaning
from .command import check_outputs, check_saved_model, write_report

if TYPE_CHECKING:
    from ..core.transformer import Transformer


def clean_file(args: Namespace) -> None:
    """Fit on ``args.input`` or its empty room, and clean it."""
    cleaning = _checked_cleaning(args)
    check_saved_model(args, *cleaning.inputs)
    if args.save_model:
        check_output(_mains_file(args.save_model), args.overwrite, cleaning.inputs)
    models = cleaning.fit()
    after, written = cleaning.write(models)
    cleaning.warn_of_mains(after)
    if args.save_model:
        names = [_mains_file(args.save_model), args.save_model]
        names[0].unlink(missing_ok=True)  # it belongs to the model that is replaced
        for model, name in zip(models, names[-len(models) :], strict=True):
            model.save(name, overwrite=args.overwrite)
            written.append(name)
    _finish(args, cleaning, models, after, written)


def apply_to_file(args: Namespace) -> None:
    """Clean ``args.input`` with a saved model, after the mains model beside it."""
    mains = _mains_file(args.model)
    names = [mains, args.model] if mains.exists() else [args.model]
    models = [rn.read_model(name) for name in names]
    if any(isinstance(model, rn.SAM) for model in models):
        raise ValueError(
            f"{args.model} holds a beamformer, which gives sources and no recording. "
            "Use read_model and transform in Python."
        )
    cleaning = _checked_cleaning(args, *names)
    _finish(args, cleaning, models, *cleaning.write(models))


def _mains_file(model_file: Path) -> Path:
    """Return where the model of ``--mains`` is kept."""
    return model_file.parent / f"{model_file.stem}.mains.npz"


def _checked_cleaning(args: Namespace, *model_files: Path) -> Cleaning:
    """Open the input, and refuse the outputs before any work is done."""
    check_outputs(args, args.input, *model_files)  # at once: reading can take long
    cleaning = Cleaning(args)
    outputs = existing_output(args.output)
    if cleaning.bids:
        derivative.check_dataset(*cleaning.bids)
        outputs += derivative.own_sidecars(cleaning.bids[1])
    for path in outputs:
        check_output(path, args.overwrite, cleaning.inputs)
    return cleaning


def _finish(
    args: Namespace,
    cleaning: Cleaning,
    models: Sequence[Transformer],
    after: Inst,
    written: list[Path],
) -> None:
    if cleaning.bids:
        derivative.describe_dataset([cleaning.bids])
    show_result(args, models, cleaning.before, after)
    if cleaning.room_file:
        print(f"Fitted on {cleaning.room_file}")
    for path in written:
        print(f"Wrote {path}")
    write_report(args, models, cleaning.before, after)


def show_result(
    args: Namespace, models: Sequence[Transformer], before: Inst, after: Inst
) -> None:
    """Print the verdict, what each model did, and the change per band."""
    print(rn.quality.verdict(before, after, models, args.warnings))
    data = picked_names(before.info, "data")
    for model in models:
        described = model.describe()
        remarks = [text for text in described.remarks if text not in args.warnings]
        print("", *map(cell_text, [described.headline, *remarks]), sep="\n")
        print(f"Treated: {cell_text(listed(model.ch_names_))}")
        if left := [name for name in data if name not in model.ch_names_]:
            print(f"Left as they were: {cell_text(listed(left, 12))}")
    print(f"\n{rn.quality.band_change(before, after)}\n")
