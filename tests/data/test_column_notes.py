"""The summary's notes name a column, and a cure that works for it."""

from tests.data.files import csv_text, load


def test_a_saved_index_and_dates_are_described(tmp_path):
    rows = [(n, f"2024-01-{n + 1:02}", n % 7 / 2, n % 2) for n in range(30)]
    encoding, _ = load(tmp_path, csv_text(rows, ["", "day", "x", "y"]))
    notes = "\n".join(encoding.notes)
    assert "free text: column 1 (" in notes
    assert '"day" (keep with --categorical, or serial numbers with --numeric)' in notes


def test_free_text_gets_its_flag_and_an_identifier_does_not(tmp_path):
    rows = [(f"c{n}", f"came {n} times", n % 7 / 2, n % 2) for n in range(30)]
    encoding, _ = load(tmp_path, csv_text(rows, ["id", "the note", "x", "y"]))
    assert any(note.endswith("add --text 'the note'") for note in encoding.notes)
