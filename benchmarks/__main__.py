"""Print every table of the manual, or those named, as Markdown."""

from __future__ import annotations

import argparse
import warnings

import mne

from . import eyes, long_recording, reference_quality, sam, speed
from .measure import NoData

_TABLES = {
    "speed": speed.peer_rows,
    "sharing": speed.sharing_rows,
    "start": speed.start_rows,
    "peers": reference_quality.peer_rows,
    "losses": reference_quality.peer_ground_rows,
    "rooms": reference_quality.room_rows,
    "real": reference_quality.real_rows,
    "blinks": eyes.quality_rows,
    "line-enhancer": eyes.paper_rows,
    "sam": sam.accuracy_rows,
    "long": long_recording.rows,
}


def _print_row(cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def main() -> None:
    """Run the benchmarks."""
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of: {', '.join(_TABLES)}")
    names = parser.parse_args().tables or list(_TABLES)
    if unknown := set(names) - set(_TABLES):
        parser.error(f"there is no table {', '.join(unknown)}")
    mne.set_log_level("error")
    warnings.simplefilter("ignore")
    for name in names:
        print(f"\n## {name}\n")
        try:
            for index, row in enumerate(_TABLES[name]()):
                if not index:
                    _print_row(row)
                    print("|---" * len(row) + "|")
                _print_row(row.values())
        except NoData as reason:
            print(f"Skipped: {reason}.")


if __name__ == "__main__":
    main()
