"""A sheet follows the rules of text, and its faults name the cell."""

import datetime
import re
import zipfile

import openpyxl
import pytest
from numpy.testing import assert_array_equal
from openpyxl.worksheet.formula import ArrayFormula

from metricamp.files import _workbook, read, read_problem

ROWS = [["sample", "a", "b", "y"], ["p", 1.5, 2, 0.25], ["q", -1, 0.1, 7], ["r", 3, 4.5, -2]]
VALUES = [row[1:] for row in ROWS[1:]]


def save(sheets=None, merge=None, **cells):
    book = openpyxl.Workbook()  # its first sheet stays empty
    for title, rows in (sheets or {"data": ROWS}).items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    for cell, value in cells.items():
        sheet[cell] = value
    if merge:
        sheet.merge_cells(merge)
    book.save("a.xlsx")
    return "a.xlsx"


def rewrite(old, new):
    with zipfile.ZipFile("a.xlsx") as source, zipfile.ZipFile("b.xlsx", "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"<v></v>", b"<v />").replace(old, new))
    assert new in b"".join(map(zipfile.ZipFile("b.xlsx").read, source.namelist()))
    return "b.xlsx"


def test_a_table_under_a_merged_title_and_away_from_the_corner():
    rows = [["Run 7"], [], *([None, None, *row] for row in ROWS)]
    problem = read_problem(save({"data": rows}, merge="A1:F1"), "a.xlsx:y")
    assert_array_equal(problem.phi, [row[:2] for row in VALUES])
    assert_array_equal(problem.y, [0.25, 7, -2])
    assert problem.names == ("a", "b")


def test_sheets_are_listed_chosen_and_matched_by_label():
    save({"phi": [row[:3] for row in ROWS], "lab results": ROWS[:1] + ROWS[:0:-1]})
    assert_array_equal(read_problem("a.xlsx:phi", "a.xlsx:lab results:y").y, [0.25, 7, -2])
    with pytest.raises(ValueError, match=r"several sheets.*\n  phi: sheet\n  lab results: sheet"):
        read("a.xlsx")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"C3": "=B3*2"}, "cell C3 .* formula with no stored value"),
        ({"B2": "=1", "B3": "=2", "B4": "=3"}, "cell B2 .* formula with no stored value"),
        ({"B2": "=1", "C2": "=2", "D2": "=3"}, "cell B2 .* formula with no stored value"),
        ({"C2": datetime.date(2024, 3, 1)}, "cell C2 .* a date"),
        ({"C4": datetime.time(12, 30)}, "cell C4 .* a date or a time"),
        ({"D3": "#DIV/0!"}, "cell D3 is '#DIV/0!'"),
        ({"D4": None}, "cell D4 is empty"),
        ({"merge": "B1:C1"}, "cells B1:C1 are merged"),
    ],
)
def test_faults_name_the_cell(change, message):
    with pytest.raises(ValueError, match=f"^a.xlsx: {message}"):
        read(save(**change))


def test_a_stored_value_is_read_unless_it_was_never_calculated():
    save(C3="=1/10")
    assert_array_equal(read(rewrite(b"<v />", b"<v>0.1</v>")).values, VALUES)
    with pytest.raises(ValueError, match=r"cell C3 .* no stored value"):
        read(rewrite(b"<v />", b"<v>0</v>"))


def calculated(results, stale=True):
    """Store a result for each formula of a.xlsx, in order, as XlsxWriter or a spreadsheet would."""
    results = iter(results)
    with zipfile.ZipFile("a.xlsx") as source, zipfile.ZipFile("b.xlsx", "w") as target:
        for name in source.namelist():
            xml = source.read(name).decode()
            xml = re.sub("<v ?/>|<v></v>", lambda _: f"<v>{next(results)}</v>", xml)
            target.writestr(name, xml if stale else xml.replace('fullCalcOnLoad="1"', ""))
    return "b.xlsx"


def test_formulas_that_were_never_calculated_are_judged_column_by_column():
    save(**{f"{column}{line}": "=1*2" for column in "CD" for line in (2, 3, 4)})
    with pytest.raises(ValueError, match=r"cell D2 .* recalculate .* then save"):
        read(calculated([2, 0] * 3))
    assert read("b.xlsx:b").values.ravel().tolist() == [2, 2, 2]
    for results, stale, doubt in [
        ([2, 5, 2, 0, 2, 0], True, True),
        ([2, 0, 2, 0, 2, 0], False, True),
        ([2, 5, 2, 0, 2, 0], False, False),
    ]:
        table = read(calculated(results, stale))
        assert table.values[:, 1:].ravel().tolist() == results
        assert any("0 for formulas in column D" in note for note in table.notes) == doubt


def test_the_zeros_that_an_uncalculated_array_formula_fills_are_refused():
    save(C2=ArrayFormula("C2:D4", "=B2:B4*{1,2}"), C3=0, C4=0, D2=0, D3=0, D4=0)
    with pytest.raises(ValueError, match=r"cell D2 .* no stored value"):
        read(calculated([0]) + ":y")


@pytest.mark.parametrize("result", [0, 2.5])
@pytest.mark.parametrize(
    "formula",
    ["=SUM(X2:X4)", "=ROUND(AVERAGE(X$2:X$4),1)", "=X2+X3+X4", "=SUBTOTAL(109,Runs[a])"],
)
def test_a_row_of_totals_needs_no_label_to_be_refused(formula, result):
    rows = [row[1:] for row in ROWS] + [[formula.replace("X", column) for column in "ABC"]]
    save({"data": rows})
    with pytest.raises(ValueError, match=r"cell A5 .* row of totals"):
        read(calculated([result] * 3) + ":y")


def test_totals_pasted_as_values_are_refused_but_a_pool_of_all_is_not():
    with pytest.raises(ValueError, match=r"cell C4 .* row of totals"):
        read(save({"data": [*VALUES, [3.5, 6.6, 5.25]]}))
    design = [["a", "b", "c", "y"], [1, 0, 0, 2], [0, 1, 0, 3], [0, 0, 1, 4], [1, 1, 1, 9]]
    assert read(save({"data": design})).values.shape == (4, 4)


@pytest.mark.parametrize(
    "formula", ["=SUM(B{n}:C{n})", "=SUM(B$2:B{n})", "=SUM(old!D2:D4)", "=D{m}+1", "=SUM(D$1:D{m})"]
)
def test_other_formulas_are_data(formula):
    save(**{f"D{n}": formula.format(n=n, m=n - 1) for n in (3, 4)})
    assert_array_equal(read(calculated([7, -2])).values, VALUES)


def test_a_number_stored_as_text_follows_the_rules_of_text():
    with pytest.raises(ValueError, match=r"cell C3 is text: '1,234' could have decimals or thous"):
        read(save(C3="1,234"))
    assert read("a.xlsx", decimal="comma").values[1, 1] == 1.234
    assert read(save(C3="1,234", C4="4,5")).values[1:, 1].tolist() == [1.234, 4.5]
    assert read(save(C3="1.234")).values[1, 1] == 1.234
    with pytest.raises(ValueError, match=r"cell C4 .* unlike '1.234'"):
        read(save(C3="1.234", C4="4,5"))


def hide(change):
    change(book := openpyxl.load_workbook("a.xlsx"))
    book.save("a.xlsx")
    return "a.xlsx"


def test_hidden_rows_and_columns_are_read_and_reported():
    def change(book):
        book["data"].row_dimensions.group(3, 9, hidden=True)
        book["data"].column_dimensions.group("C", "Z", hidden=True)

    save()
    table = read(hide(change))
    assert_array_equal(table.values, VALUES)
    assert re.findall(r"hidden (.*) like", "\n".join(table.notes)) == ["row 3, 4", "column C, D"]


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_by_name(state):
    save({"old": [[1, 2], [3, 5]], "Read me": [["Measured in May"]], "data": ROWS})
    table = read(hide(lambda book: setattr(book["old"], "sheet_state", state)))
    assert_array_equal(table.values, VALUES)
    assert "left out the sheet 'old' (hidden), 'Read me' (no numbers)" in table.notes[0]
    assert_array_equal(read_problem("a.xlsx", "a.xlsx:y").y, [0.25, 7, -2])
    assert read("a.xlsx:old").notes == ("a.xlsx:old: this sheet is hidden",)
    with pytest.raises(ValueError, match=r"only in hidden sheets.*\n  old: sheet \(hidden\)"):
        read(hide(lambda book: book.remove(book["data"])))


def test_strict_open_xml_is_named_with_its_cure():
    save()
    strict = b"purl.oclc.org/ooxml/spreadsheetml/main"
    with pytest.raises(ValueError, match="Strict Open XML; save it as"):
        read(rewrite(b"schemas.openxmlformats.org/spreadsheetml/2006/main", strict))


def test_a_wrong_declared_range_loses_nothing():
    save()
    assert_array_equal(read(rewrite(b'ref="A1:D4"', b'ref="A1:B2"')).values, VALUES)


def test_the_size_limit_is_checked_before_unpacking(monkeypatch):
    save()
    monkeypatch.setattr(_workbook, "MAX_UNPACKED", 1000)
    monkeypatch.setattr(zipfile.ZipFile, "open", None)
    with pytest.raises(ValueError, match="too large: it unpacks to"):
        read("a.xlsx")
