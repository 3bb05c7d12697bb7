import pytest

from mne_refnoise.cli.batch.summary import COLUMNS, read_summary


@pytest.mark.parametrize(
    "encoding, separator, number",
    [("cp1252", ",", "-25"), ("cp1252", ";", "-25,00"), ("utf-16", "\t", "-25.00")],
)
def test_the_record_outlasts_a_spreadsheet(tmp_path, encoding, separator, number):
    row = dict.fromkeys(COLUMNS, "") | {"output": "Müller.edf", "method": "a, b; c"}
    cells = row | {"change_db": number, "method": '"a, b; c"'}
    lines = [separator.join(line) + "\n" for line in (COLUMNS, cells.values())]
    (path := tmp_path / "summary.csv").write_text(
        "".join(lines), encoding, None, "\r\n"
    )
    assert read_summary(path, overwrite=False) == [row | {"change_db": -25}]
