"""The text of an output's header: the source's, as far as it holds and is allowed."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress

import mne

from ...core.edf import SIGNAL_WIDTHS, Header, Signal, number
from ...core.messages import listed, warn
from ..text import as_ascii

MARK = re.compile(r"\b[a-z]+#[0-9a-f]{8}\b")
_MONTHS = "JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC"
_DATE = rf"(0[1-9]|[12]\d|3[01])-({_MONTHS})-(\d{{4}})"
# What EDF+ demands of these two fields, as strictly as EDFlib checks it.
_PATIENT = re.compile(rf"\S{{1,64}} [MFX] (X|{_DATE}) \S")
_RECORDING = re.compile(rf"Startdate (X|{_DATE}) \S+ \S+ \S")
FIRST_YEAR = 1970  # EDFlib refuses an earlier one in EDF+
_NO_DAY = datetime.date(1985, 1, 1)
_WIDTH = 80
_MOST_MARKS = 3  # half of a field


def _long_date(day: datetime.date) -> str:
    return f"{day.day:02}-{_MONTHS.split('|')[day.month - 1]}-{day.year:04}"


def _from_long_date(text: str) -> datetime.date | None:
    with suppress(ValueError):
        if found := re.fullmatch(_DATE, text.upper().zfill(11)):
            month = _MONTHS.split("|").index(found[2]) + 1
            return datetime.date(int(found[3]), month, int(found[1]))
    return None


def _days(header: Header, separator: str = r"\.") -> tuple[datetime.date | None, ...]:
    """Return the start date as the recording field has it, and as its own field."""
    short = None
    with suppress(ValueError):
        day, month, year = map(int, re.split(separator, header.date))
        short = datetime.date(year + (2000 if year < 85 else 1900), month, day)
    return _from_long_date([*header.recording.split(), "", ""][1]), short


def _stated_start(header: Header, read: datetime.datetime | None) -> datetime.datetime:
    """Return a header's start, also where MNE has misread it or found none."""
    long, short = _days(header, r"\D")
    time = read.time() if read else datetime.time()
    if time == datetime.time():
        with suppress(ValueError, TypeError):
            time = datetime.time(*map(int, re.split(r"\D", header.time)[:3]))  # type: ignore[arg-type]
    return datetime.datetime.combine(long or short or _NO_DAY, time)


def _is_anonymized(info: mne.Info) -> bool:
    """Tell whether ``anonymize()`` was called, even where it found nothing to alter."""
    return info["experimenter"] == "mne_anonymize"


def has_date_of(info: mne.Info, header: Header) -> bool:
    """Tell whether the date is still that which MNE read from a header."""
    start, days = info["meas_date"], _days(header)
    return not _is_anonymized(info) and (start.date() in days if start else not days[1])


def _patient(info: mne.Info, stated: str | None) -> str:
    """Return the source's patient field, unless the subject was changed since."""
    subject = info["subject_info"] or {}
    names = (subject.get(f"{key}_name") for key in ("first", "middle", "last"))
    name = "_".join(name for name in names if name is not None)
    code, birthday = subject.get("his_id") or "", subject.get("birthday")
    sex = {1: "M", 2: "F"}.get(subject.get("sex", 0), "X")
    born = _long_date(birthday) if birthday else "X"
    if stated is not None and not _is_anonymized(info):
        words = stated.rstrip().split(" ")
        if len(words) < 4:  # MNE takes the code alone
            words = [words[0], "", "", ""]
        read = words[0], words[1] if words[1] in ("M", "F") else "X", words[3]
        if read == (code, sex, name) and birthday == _from_long_date(words[2]):
            return stated
    code, name = (
        re.sub(r"[\0- ]", "_", word) or "X" for word in (code[: _WIDTH // 2], name)
    )
    return f"{code} {sex} {born} {name}"


def _conforming(text: str, form: re.Pattern, blank: str) -> str:
    """Fill in the subfields that EDF+ demands, or put free text behind them."""
    text = re.sub(r"[\0-\x1f]", " ", text).strip(" ")
    words = re.findall("[^ ]+", text)
    words = [w.upper() if re.fullmatch(_DATE, w.upper()) else w for w in words]
    filled = " ".join(words + blank.split()[len(words) :])
    fitting = (t for t in (text, filled) if form.match(as_ascii(t)[:_WIDTH]))
    return next(fitting, f"{blank} {' '.join(words)}")


def identity(
    info: mne.Info, header: Header | None, elapsed: int, is_plus: bool
) -> tuple[str, str, str, str]:
    """Return the fields of the patient, the recording, the date and the time.

    The output starts `elapsed` seconds after the measurement date.
    """
    patient = _patient(info, header.patient if header else None)
    start = info["meas_date"]
    # Another date means that the data were anonymised, so the codes must go too.
    kept = header if header and has_date_of(info, header) else None
    long, short = _days(kept) if kept else (None, None)
    is_dated = bool(start or long)
    if kept:
        start = _stated_start(kept, start)
    start = start or datetime.datetime.combine(_NO_DAY, datetime.time())
    start += datetime.timedelta(seconds=elapsed)
    stated, day = _long_date(start) if is_dated else "X", start.date()
    recording = kept.recording if kept else f"Startdate {stated} X X X"
    if long and long != day:
        recording = re.sub(_DATE, stated, recording, count=1, flags=re.IGNORECASE)
    if is_plus:
        patient = _conforming(patient, _PATIENT, "X X X X")
        recording = _conforming(recording, _RECORDING, f"Startdate {stated} X X X")
    elif short and long == day:  # plain EDF lets the two dates differ
        day = short
    if day.year < FIRST_YEAR:
        day = _NO_DAY  # two digits would say 20xx
        if is_plus:
            warn(
                f"Strict readers refuse a date before {FIRST_YEAR} in EDF+, so the "
                f"output's is unknown, and {stated} follows the recording's codes."
            )
            recording = " ".join(["Startdate X", *recording.split()[2:], stated])
    return patient, recording, f"{day:%d.%m.%y}", f"{start:%H.%M.%S}"


def _edge(kind: str) -> re.Pattern:
    return re.compile(rf"\b{kind}:\s*(\d*[.,]?\d+\.?|[A-Za-z]+\b(?!:))?(\s*k?Hz|s\b)?")


def filter_text(stated: str, info: mne.Info, signals: Sequence[Signal]) -> str:
    """Enter in a prefiltering field the filters applied since `signals` were read."""
    for kind, edge in (("HP", info["highpass"]), ("LP", info["lowpass"])):
        # MNE starts from one signal's value, so any other is that of a new filter.
        known = []
        for signal in signals:
            for text, _ in _edge(kind).findall(signal.prefiltering):
                with suppress(ValueError):
                    known.append(number(text))
        if 0 < edge < info["sfreq"] / 2 and edge not in known:
            entry = f"{kind}:{edge:g}Hz"
            stated, count = _edge(kind).subn(entry, stated)
            stated = stated if count else _ending_with(stated, entry)
    return stated[:_WIDTH]


def with_marks(prefiltering: str, marks: Sequence[str]) -> str:
    """End a prefiltering field with the latest marks."""
    if not (ending := " ".join(marks[-_MOST_MARKS:])):
        return prefiltering
    return _ending_with(MARK.sub("", prefiltering), ending)


def _ending_with(text: str, ending: str) -> str:
    return f"{text[: _WIDTH - len(ending) - 1].strip()} {ending}".strip()


def printable(header: Header) -> Header:
    """Bring all text to the ASCII and the widths that EDF allows, with a warning."""
    changes = {}

    def fitted(text: str, width: int) -> str:
        result = as_ascii(text)[:width]
        if result != text.replace("\0", " ").strip(" "):
            changes[text] = f"{text!r} to {result!r}"
        return result

    header = header._replace(
        patient=fitted(header.patient, _WIDTH),
        recording=fitted(header.recording, _WIDTH),
        reserved=fitted(header.reserved, 44),
        signals=[Signal(*map(fitted, s, SIGNAL_WIDTHS)) for s in header.signals],
    )
    if changes:
        warn(
            "An EDF header holds plain ASCII in fields of fixed width, and strict "
            f"readers refuse anything else. Changed {listed(changes.values())}."
        )
    return header
