"""Tell a table's columns of numbers from its labels and its text, and check every cell."""

import re
from collections.abc import Iterator
from functools import partial

import numpy as np

from metricamp._common.checks import Array
from metricamp.files._cells import DATE, Grid, is_number, is_word, why_not_a_number
from metricamp.files._contents import FileError, Labels, Table, listing, quote, select_columns
from metricamp.files._layout import ID_NAME, SPOILT, are_ids, counts_from, find_layout, stands_apart

_INDEX_NAME = re.compile(r"(?i)|unnamed: 0|index|row(\.?names)?|id")
_COUNTER_NAME = re.compile(r"(?i)(.*[ _])?(no\.?|nr\.?|number)|[in#]")
_SUMMARY = re.compile(r"(?i)(grand )?totals?|sum|mean|average")
_TOTALS = "so this is a row of totals, not a measurement; remove the row"


def read_table(grid: Grid, selector: str | None, decimal: str | None, header: bool | None) -> Table:
    lines, names, notes = find_layout(grid, header)
    width, named = len(names), any(names)
    for line in [n for n in lines if grid.rows[n].count(grid.separator) != width - 1]:
        if (length := grid.length(line)) < width or len(grid.cells(line)) > width:
            fault = f"has {len(grid.cells(line))} values where the other rows have {width}"
            hint = ". If commas are decimal marks, say so (--decimal comma)"
            raise FileError(fault + hint * (grid.delimiter == "," and width + length == 3), line)
    gaps = np.isnan(values := grid.numbers(lines, width))
    texts: dict[int, list[str]] = {int(c): [] for c in np.flatnonzero(gaps.any(axis=0))}
    for cells in (grid.cells(line, width) for line in lines if texts):
        for column, text in texts.items():
            text.append(cells[column])
    # A table need not start in a sheet's first column.
    first = next(c for c in range(width) if names[c] or c not in texts or any(texts[c]))
    corner = "" if grid.quoted and are_ids(values[:, first]) else None
    corner = names[first] if named else corner
    indexed = first + 1 < width and _are_labels(values[:, first], texts.get(first), corner)
    words = [c for c in texts if gaps[:, c].mean() > 0.5 and any(map(_is_text, texts[c]))]

    def called(c: int) -> str:
        return f"{c + 1} ({quote(names[c])})" if names[c] else f"{c + 1}"

    if selector is not None:
        columns = list(select_columns(selector, width, names if named else []))
    elif indexed is None:
        cure = f"Add :{first + 2}- to the file's name to leave it out, or :{first + 1}- to keep it"
        raise grid.fault(lines[0], first, f"counts, so it could be row numbers or data. {cure}")
    else:
        if indexed:
            notes.append(f"took column {called(first)} for row labels")
        if left_out := [c for c in words if c >= first + indexed]:
            notes.append(f"left out the text in column {listing([*map(called, left_out)])}")
        for row, c in np.argwhere(~gaps[:, left_out])[:1]:
            raise grid.fault(lines[row], left_out[c], "has a number here, but text on most lines")
        columns = [c for c in range(first + indexed, width) if c not in left_out]
    for line, c in (cell for cell in grid.summaries if cell[0] in lines):
        raise grid.fault(line, c, f"sums up its column, {_TOTALS}")
    for row, c in np.argwhere(gaps[:, columns])[:1] if texts else ():
        raise grid.fault(lines[row], columns[c], why_not_a_number(texts[columns[c]][row]))
    for line in lines[1:][-3:]:
        if _SUMMARY.fullmatch(label := grid.cells(line, width)[first]):
            raise grid.fault(line, first, f"is {quote(label)}, like a summary; remove the row")
    if _ends_with_sums(values[:, ~gaps.any(axis=0)]):
        raise grid.fault(lines[-1], width - 1, f"is the sum of its column, {_TOTALS}")
    if commas := _has_decimal_commas(grid, lines, columns, decimal):
        notes.append("read commas as decimal marks")
    if "\ufffd" in "".join(names):
        notes.append("replaced letters of the header that are not UTF-8")

    labels, present = [], grid.rows.keys() | grid.continued
    for c in sorted({first, *words, *(c for c in range(width) if ID_NAME.fullmatch(names[c]))}):
        leading = c == first and bool(indexed)
        if columns != [c] and (leading or c in texts or are_ids(values[:, c])):
            cells = texts.get(c) or [f"{value:.15g}" for value in values[:, c].tolist()]
            sure = (leading or bool(ID_NAME.fullmatch(names[c]))) and len({*cells}) == len(cells)
            labels.append(Labels(names[c].casefold(), cells, sure, not selector and c in columns))
    return Table(
        values if len(columns) == width else values[:, columns],
        tuple(names[c] for c in columns) if named else None,
        tuple(notes),
        commas,
        columns,
        labels,
        next((n for n in range(lines[0], lines[-1]) if n not in present), None),
        _bare=not named,
        _doubt=header is None and not named and stands_apart(values),
    )


def _ends_with_sums(values: Array) -> bool:
    """Tell totals from a row of ones under a design of zeros and ones, which is a measurement."""
    if len(values) < 4 or not np.allclose(values[:-1].sum(axis=0), values[-1], rtol=1e-6, atol=0):
        return False
    return sum(len(np.unique(column)) > 2 for column in values[:-1].T) > 1


def _is_text(cell: str) -> bool:
    return is_word(cell) or DATE.match(cell) is not None


def _are_labels(values: Array, cells: list[str] | None, name: str | None) -> bool | None:
    """Tell whether the first column labels the rows. None means that it could be either."""
    if name is not None and _INDEX_NAME.fullmatch(name):
        return True
    name = name or ""
    if cells:
        others = [cell for cell in cells if not is_number(cell)]
        codes = [c for c in others if re.search(r"\d", c) and not SPOILT.fullmatch(c)]
        if len(others) == len(cells):
            with_unit = all(re.fullmatch(r"\d+ ?[a-zµ°]{2,3}", cell) for cell in cells)
            return (len(codes) == len(cells) and not with_unit) or any(map(_is_text, cells))
        # Labels such as 7, 8, 8A, 8B are told from spoilt numbers by being whole and unique.
        unique = len({*cells}) == len(cells) and are_ids(values[np.isfinite(values)])
        return unique and bool(codes[1:] or ID_NAME.fullmatch(name))
    if len(values) < 3 or not (counts_from(0, values) or counts_from(1, values)):
        return bool(ID_NAME.fullmatch(name)) and are_ids(values)
    counter = ID_NAME.fullmatch(name) or _COUNTER_NAME.fullmatch(name)
    return bool(counter or (not name and values[0] == 0)) or None


def _has_decimal_commas(grid: Grid, lines: list[int], columns: list[int], told: str | None) -> bool:
    """Check that a file has one decimal mark, which cannot be a thousands separator."""

    def holding(mark: str) -> Iterator[tuple[int, str, int]]:
        for line in (line for line in lines if mark != grid.separator and mark in grid.rows[line]):
            cells = grid.cells(line)
            found = (c for c in columns if mark in cells[c] and grid.is_text(line, c))
            yield from ((line, cells[c], c) for c in found)

    if not (found := sorted(filter(None, (next(holding(mark), None) for mark in ".,")))):
        return False
    line, cell, column = found[-1]
    fault = partial(grid.fault_near, line, column)
    mark, name = (",", "comma") if "," in cell else (".", "point")
    if found[1:]:
        cure = "use one decimal mark and no thousands separators"
        raise fault(f"{quote(cell)} has a {name}, unlike {quote(found[0][1])}; {cure}")
    if told not in (None, name):
        raise fault(f"{quote(cell)} has a {name}, but the decimal mark is set to {told}")
    # Semicolons go with decimal commas, and every other delimiter with decimal points.
    unusual = told is None and (mark == ".") == (grid.delimiter == ";")
    grouped = all(re.fullmatch(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", c) for _, c, _ in holding(mark))
    if unusual and grouped and (mark == "," or any(mark not in c for _, c, _ in holding(""))):
        cure = "Set the decimal mark (--decimal), or save the file without thousands separators"
        raise fault(f"{quote(cell)} could have decimals or thousands. {cure}")
    return mark == ","
