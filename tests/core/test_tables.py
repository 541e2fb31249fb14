import pytest

from jaxekf.tables import Table

HEADER = ["filter", "sensor", *(f"figure_{i}" for i in range(20))]


def wide_table(names):
    rows = [[*name, *(f"{r}.{i:08}" for i in range(20))] for r, name in enumerate(names)]
    return Table("Title", HEADER, rows, ["A note."])


@pytest.mark.parametrize(
    ("names", "repeated"),
    [([("ekf", "gps"), ("ukf", "gps")], 1), ([("ekf", "gps"), ("ekf", "imu")], 2)],
)
def test_a_wide_table_goes_on_in_blocks_that_name_their_rows(names, repeated):
    table = wide_table(names)
    text = table.text()
    assert max(map(len, text.splitlines())) <= 100
    blocks = text.removeprefix("Title\n").removesuffix("\nA note.").split("\n\n")
    assert len(blocks) == 3
    for line, cells in zip((0, 2, 3), [HEADER, *table.rows], strict=True):
        pieces = [block.splitlines()[line].split() for block in blocks]
        assert all(piece[:repeated] == cells[:repeated] for piece in pieces)
        assert [cell for piece in pieces for cell in piece[repeated:]] == cells[repeated:]


def test_the_other_forms_stay_whole():
    table = wide_table([("ekf", "gps"), ("ukf", "gps")])
    assert [form.count("ekf") for form in (table.markdown(), table.latex(), table.html())] == [
        1
    ] * 3


@pytest.mark.parametrize(("last", "blocks"), [("x" * 47, 1), ("x" * 48, 2), ("界" * 24, 2)])
def test_a_block_may_fill_the_screen_exactly(last, blocks):
    assert Table("", ["a", "b", "c"], [["n", "x" * 48, last]]).text().count("\nn ") == blocks


def test_what_no_division_would_help_stays_whole():
    assert len(Table("t", ["a", "b", "c"], [["n" * 99, 1, 2]]).text().splitlines()) == 4
    assert Table("t", ["a"], []).text() == "t\na\n-"


def test_no_column_is_left_alone_in_the_last_block():
    text = Table("", [*"abcde"], [["n", *["x" * 30] * 4]]).text()
    headers = [block.split("\n-")[0].split() for block in text.split("\n\n")]
    assert headers == [["a", "b", "c"], ["a", "d", "e"]]
