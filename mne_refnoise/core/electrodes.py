"""What the labels of clinical EEG files mean."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import mne

from .channels import Picks, good_names, picked_names
from .messages import counted, listed, log

_ROWS = (
    "N Fp AFp AF AFF F FFT FFC FT FC FTT FCC T C TTP CCP TP CP TPP CPP P PPO PO POO "
    "O OI I"
)
_STANDARD = {
    name.upper(): name
    for row in _ROWS.split()
    for name in (
        f"{row}z",
        *(f"{row}{column}{half}" for column in range(1, 11) for half in ("", "h")),
    )
}
_STANDARD |= {name: name for name in ("A1", "A2", "M1", "M2")}
_STANDARD |= {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8"}

_PREFIX = re.compile(r"\s*(EEG|POL)?[\s_:.-]*")
_WORD = re.compile(r"[A-Z0-9]+")
_CONTACT = re.compile(r"([A-Z]+)'?[ _]?(\d+)(?![A-Z\d])")
# More than an accelerometer has axes, or a sleep study has eye electrodes.
_FEWEST_CONTACTS = 4
# Inputs that are numbered too, but are no depth electrode or bank of a cap.
_NUMBERED_INPUTS = re.compile(
    r"E[CKOM]G|EXG|AUX|BIP|MISC|TRI?G|STI|MARK|MKR|EVENT|RESP|CHIN|(DC|X)$"
)
_EOG = re.compile(
    r"EOG|(?<![A-Z])([HV]EO[LRUD]?|[LR]OC|LUC|RLC|[LR]?EYE(?!.*(TRACK|GAZE|PUPIL)))"
    r"(?![A-Z])|^(E|[LIS]O)[12](?![A-Z\d])"
)

# The first group may stand anywhere in a label, the second starts a word, and the
# third, being short, must be a whole word.
_NOT_EEG = re.compile(
    r"\$|E[CKOM]G|S[AP]O2|CO2|PHOT|PLETH|FLOW|PRESS|TRIG|MARK|EVENT|STATUS|ANNOT"
    r"|(?<![A-Z])(RESP|PULS|HEART|CHIN|SUBMENT|SNOR|THOR|CHEST|ABD|NASAL|THERM|TIB"
    r"|ACC|GYR|STIM|SYNC|OXY|OSAT|CPAP|BATT|COUNTER|TIME|BURST|SUPPR|LIGHT|SOUND|EYE"
    r"|BODY|POSITION|EFFORT|CANN?ULA|FLASH)"
    r"|(?<![A-Z])([HV]EO[LRUD]?|[LR]OC|LUC|RLC|[LR]?LEG|[LR]?ARM|[LR]AT(?![0-9])|DC"
    r"|HR|PR|IBI|BPM?|GSR|EDA|PPG|ERGO?|TEMP|PLET|POS|MIC|SAT|STI|MKR?|TRG|IPS|VNS)"
    r"(?![A-Z])"
)
# Spare inputs in most files, but the EEG itself in some: E1 is an eye electrode in
# a sleep study and a scalp electrode in a geodesic net.
_SPARE = re.compile(r"\s*POL\b|\W*$|(EEG)?\W*(EXG|AUX|BIP|MISC|[EX]\d*\b)")


def _bare(label: str) -> str:
    return _PREFIX.sub("", label.upper(), count=1)


def electrode(label: str) -> str | None:
    """Return the 10-05 name of the electrode in a channel's label.

    Parameters
    ----------
    label : str
        Such as ``EEG Fp1-Ref``, ``Fp1.`` or ``FP1``. Of a bipolar pair such as
        ``Fp1-F7`` the first counts. T3, T4, T5 and T6 become T7, T8, P7 and P8.

    Returns
    -------
    name : str | None
        None if the label names no electrode.

    Notes
    -----
    One label cannot tell the electrodes ``A1`` or ``C3`` from the inputs of the same
    names on an amplifier that merely counts them in banks.
    """
    text = _bare(label)
    word = _WORD.match(text)
    if word is None or _NOT_EEG.search(text):
        return None
    return _STANDARD.get(word[0].removesuffix("REF"))


def standard_montage(system: str) -> mne.channels.DigMontage:
    """Return MNE's places for the "1005" or the "1020" system."""
    kind = f"colin27_{system}"  # its name in later MNE
    if kind not in mne.channels.get_builtin_montages():
        kind = f"standard_{system}"
    return mne.channels.make_standard_montage(kind)


def derivations(labels: Sequence[str]) -> list[tuple[str | None, str | None]]:
    """Return the 10-05 electrode of each label, and the one that it is taken against.

    Either is None where the label does not name it. All are None where the labels
    count inputs in banks or contacts on shafts, as A1 to A32 and C1 to C32 do.
    """
    firsts = [electrode(label) for label in labels]
    contacts = [_contact(label) for label in labels]
    rows = {stem for stem, first in zip(contacts, firsts, strict=True) if first}
    banks: Counter[str | None] = Counter(
        stem for stem, first in zip(contacts, firsts, strict=True) if stem and not first
    )
    if any(banks[stem] >= _FEWEST_CONTACTS for stem in rows):
        return [(None, None)] * len(labels)
    words = [_WORD.findall(_bare(label).replace("EEG", ""))[1:2] for label in labels]
    return [
        (first, _STANDARD.get(second[0]) if first and second else None)
        for first, second in zip(firsts, words, strict=True)
    ]


def eog_names(info: mne.Info) -> list[str]:
    """Return the good channels that are EOG by their type or by their label."""
    # Files without types give every channel the type EEG.
    labels = picked_names(info, ["eeg", "misc", "bio"])
    contacts = _contacts(labels)
    found = {x for x in labels if x not in contacts and _EOG.search(_bare(x))}
    found.update(picked_names(info, "eog"))
    return good_names(info, (name for name in info["ch_names"] if name in found))


def eeg_names(info: mne.Info, picks: Picks = None, *, meg: bool = False) -> list[str]:
    """Choose the good channels to treat, and log the choice.

    Parameters
    ----------
    info : Info
        Describes the recording.
    picks : str | list | slice | None
        Taken as given. None means the channels of type EEG (or else intracranial
        ones), less those whose labels say that they are something else.
    meg : bool
        Whether None also takes MEG channels, without their references.

    Returns
    -------
    names : list of str
        Never empty, and without ``info["bads"]``.
    """
    if picks is None:
        if typed := picked_names(info, "eeg"):
            contacts = _contacts(typed)
        else:
            typed = picked_names(info, ["seeg", "ecog", "dbs", "csd"])
            contacts = _contacts(typed, fewest=1)
        wanted = {*_labelled_as_eeg(typed, contacts)}
        wanted.update(picked_names(info, "meg") if meg else ())
        chosen = [name for name in info["ch_names"] if name in wanted]
    else:
        chosen = picked_names(info, picks)
    names = good_names(info, chosen)
    if chosen and not names:
        raise ValueError(
            f"All channels to treat are marked as bad ({listed(chosen)}). Take some "
            'out of info["bads"], or choose others with picks.'
        )
    if not names:
        what = f"no {'EEG or MEG' if meg else 'EEG'} channel"
        what = what if picks is None else f"no channel for picks={picks!r}"
        raise ValueError(
            f"The recording has {what} among {listed(info['ch_names'])}. Name the "
            "channels to treat with picks (--picks on the command line)."
        )
    log(f"Treating {counted(len(names), 'channel')}: {listed(names, 32)}")
    if left := [name for name in info["ch_names"] if name not in names]:
        log(f"Leaving {counted(len(left), 'channel')} unchanged: {listed(left, 32)}")
    return names


def _contact(label: str) -> str | None:
    """Return the letters of a label such as ACC1 or E17."""
    match = _CONTACT.match(_bare(label))
    return match[1] if match and not _NUMBERED_INPUTS.match(match[1]) else None


def _contacts(labels: list[str], fewest: int = _FEWEST_CONTACTS) -> set[str]:
    """Return the labels that count along a depth electrode, or a bank of a cap."""
    stems = {label: _contact(label) for label in labels}
    # E1-M2 and E1-M1 are one electrode.
    inputs = {
        m.groups() for x in labels if stems[x] and (m := _CONTACT.match(_bare(x)))
    }
    counts: Counter[str | None] = Counter(stem for stem, _ in inputs)
    return {label for label, stem in stems.items() if counts[stem] >= fewest}


def _labelled_as_eeg(labels: list[str], contacts: set[str]) -> list[str]:
    labels = [x for x in labels if x in contacts or not _NOT_EEG.search(x.upper())]
    spare = {
        label
        for label in labels
        if _SPARE.match(label.upper())
        and electrode(label) is None
        and (label not in contacts or label.upper().startswith("POL"))
    }
    if len(spare) > 2 * (len(labels) - len(spare)):
        return labels
    return [label for label in labels if label not in spare]
