"""Tell a table's data from the comments, titles and header around it."""

import re
from collections import Counter
from itertools import compress

import numpy as np

from metricamp._common.checks import Array
from metricamp.files._cells import MISSING, Grid, is_number, is_word, why_not_a_number
from metricamp.files._contents import FileError, listing
from metricamp.files._text import COMMENT, REMARK

ID_NAME = re.compile(r"(?i)(.*[ _.])?id|.*(?-i:[a-z]I[dD])|idx|entry|sample|subject|patient")
# These are a spoilt value, rather than a name or a label: (12), 12%, 1.5 kg, about 1.5, a formula.
SPOILT = re.compile(r"[^\w#]*\d+(\W*|[-+]\d+[ij])|([a-z]+ )?[^\w#]*\d+[.,．]\d+\s?[^\s.]*|=[^=]+")
_WINDOW = 10  # rows that a line near the top is compared with


def find_layout(grid: Grid, header: bool | None) -> tuple[list[int], list[str], list[str]]:
    """Give the lines of data, the name of each column, which may be empty, and notes."""
    filled = [line for line, row in grid.rows.items() if row.strip(grid.separator + " \t")]
    last = next((line for line in reversed(filled) if _has_numbers(grid, line)), None)
    if last is None:
        if not filled:
            raise FileError("holds no numbers")
        cause = why_not_a_number(grid.cells(filled[-1])[0])
        raise FileError(f"no row of numbers was found; column 1 {cause}", filled[-1])
    # The table is as wide as the lines that hold most of its cells.
    spread = filled[:: -1 - len(filled) // 25]
    sample = [grid.cells(n) for n in spread if _has_numbers(grid, n)] or [grid.cells(last)]
    width = max(votes := Counter(map(len, sample)), key=lambda width: width * votes[width])
    firsts = [row[0] for row in sample if len(row) == width and not COMMENT.match(row[0])]
    labelled = not (firsts and all(map(is_number, firsts[: len(firsts) // 2 + 1])))
    labelled |= any(ID_NAME.fullmatch(grid.cells(line)[0]) for line in filled[:5])

    def is_comment(line: int) -> bool:
        first, *rest = grid.cells(line)
        shaped = labelled and len(rest) == width - 1 and any(map(is_number, rest))
        return not (shaped or MISSING.fullmatch(first))

    marked = set(compress(grid.rows, map(COMMENT.match, grid.rows.values())))
    comments = set(filter(is_comment, marked))
    if not (lines := [line for line in filled if line not in comments]):
        raise FileError("holds no numbers, except in comments")
    above: list[int] = []
    while lines[1:] and lines[0] < last and _is_above(grid, lines[:_WINDOW], width, above, header):
        above.append(lines.pop(0))
    if width == 1:  # pandas writes "" for a gap in a single column
        gaps = [line for line, row in grid.rows.items() if not row and lines[0] < line < last]
        lines = sorted(lines + gaps)
    line, names = _header(grid, above, lines, width, lines[0] - 1 in comments)
    reports = {
        "skipped the text on line {}": [n for n in above if n != line],
        "skipped the comment on line {}": sorted(comments - {line}),
        "skipped the blank line {}": sorted(
            {*range(1, max(grid.rows) + 1)} - {*filled} - grid.continued
        ),
        "took line {} for data, not a comment": sorted(marked - comments - {*above}),
        "took line {} for a header": [line] if line else [],
    }
    notes = [note.format(listing(which)) for note, which in reports.items() if which]
    return lines, names, grid.notes + notes


def counts_from(start: int, values: Array) -> bool:
    return np.array_equal(values, np.arange(start, start + len(values)))


def are_ids(values: Array) -> bool:
    return not np.any(values % 1) and len(np.unique(values)) == len(values)


def stands_apart(values: Array) -> bool:
    """Tell whether the first row is unlike the rest, as wavelengths or serial numbers are."""
    row, rest = np.split(values[:30, np.isfinite(values[:30]).all(axis=0)], [1])
    if len(rest) == 0 or not 1 < row.size == len(np.unique(row)):
        return False
    even, next_even = (np.allclose(s, s[0], rtol=1e-3, atol=0) for s in np.diff([row[0], rest[0]]))
    whole = not np.any(row % 1) and np.mean(rest % 1 != 0) > 0.5
    far = np.all(abs(row - np.median(rest, axis=0)) > 3 * np.ptp(rest, axis=0))
    # With fewer columns or rows than these, data would do the same by chance.
    return bool((row.size > 3 and (whole or (even and not next_even))) or (far and len(rest) > 5))


def _has_numbers(grid: Grid, line: int) -> bool:
    return not REMARK.match(grid.rows[line]) and any(map(is_number, grid.cells(line)))


def _is_index(grid: Grid, lines: list[int]) -> bool:
    cells = {grid.cells(line)[0] for line in lines[:_WINDOW]}
    return len(cells) == len(lines[:_WINDOW]) and all(
        cell.isdecimal() or not (is_number(cell) or MISSING.fullmatch(cell)) for cell in cells
    )


def _is_above(
    grid: Grid, lines: list[int], width: int, above: list[int], header: bool | None
) -> bool:
    """Tell whether the first of `lines` is a title or a header, or else data, even spoilt."""
    cells, indexed = grid.cells(lines[0]), _is_index(grid, lines[1:])
    # Under a header, a line is left out less readily.
    headed = bool(above) and len(grid.cells(above[-1])) >= width - (width > 2)
    headed = headed and (width > 1 or _has_numbers(grid, above[-1]))
    if not (count := sum(map(is_number, cells))):
        # Gaps, or numbers split in another way, are data. Dashes are a row of units.
        pieces = re.split(r"[\s,;|]+", " ".join(cells[headed and indexed and len(cells) > 1 :]))
        gaps = all(MISSING.fullmatch(piece) or is_number(piece) for piece in pieces)
        spoilt = (width == 1 or cells[-1].startswith("=")) and SPOILT.fullmatch(cells[-1])
        return {*pieces} - {""} == {"-"} or not (gaps or spoilt)
    short = len(cells) == width - 1 and indexed  # R writes no name above its row names
    if len(cells) != width and ((wordy := sum(map(is_word, cells)) >= count) or not short):
        return wordy
    values = grid.numbers(lines, width)
    cells, values[0] = [""] * short + cells, np.roll(values[0], short)
    words = sum(is_word(cells[column]) for column in np.flatnonzero(np.isfinite(values[1])))
    if words >= count + headed or (header is not None and not headed):
        return words >= count or bool(header)
    if not short and ((not cells[0] and indexed) or ID_NAME.fullmatch(cells[0])):
        return True
    row, fractions = values[0, np.isfinite(values[0])], np.any(values[1] % 1 > 0)
    if words or short:  # a header such as 400, 402, protein; or else a spoilt row
        in_order = count > 7 and abs(np.sign(np.diff(row)).sum()) == count - 1
        ids = fractions and are_ids(row) and not headed
        numbered = counts_from(0, row) or counts_from(1, row) or ids
        return bool(numbered or in_order or stands_apart(values))
    # pandas names columns 0, 1, 2, ... A short run of those among whole numbers could be data.
    return counts_from(0, row) and count >= (2 if fractions else 5)


def _header(
    grid: Grid, above: list[int], lines: list[int], width: int, commented: bool
) -> tuple[int | None, list[str]]:
    """Choose the line that names the columns."""
    rows = [(line, grid.cells(line)) for line in above]
    if fitting := [row for row in rows if width <= len(row[1]) <= grid.length(lines[0])]:
        # A row of units under the names has brackets, dashes or repeats.
        plain = [
            (line, cells)
            for line, cells in fitting
            if len({*cells}) == len(cells) and not any(c.startswith(("(", "[", "-")) for c in cells)
        ]
        return (plain or fitting)[-1]
    if commented:  # as numpy.savetxt writes it; but "% fat" is a name
        first, *rest = grid.cells(lines[0] - 1)
        first = first if re.match(r"% ?\w", first) else COMMENT.sub("", first, 1).strip()
        if len(names := [first, *rest][not first and grid.delimiter == " " :]) == width:
            return lines[0] - 1, names
    for line, cells in rows[-1:]:
        # One name short, it is R's header, unless a title could be so by chance.
        index = [grid.cells(n)[0] for n in lines[:3]]
        telling = grid.quoted or width > 3 or index == [*"123"][: len(index)] or is_word(index[0])
        short = len(cells) == grid.length(line) == width - 1 and _is_index(grid, lines)
        if short and telling:
            return line, ["", *cells]
        alone = [len(row[1]) for row in rows].count(len(cells)) == 1
        words = cells[1:] and all(is_word(cell) and " " not in cell for cell in cells)
        if alone and words and (short or grid.delimiter != " "):
            fault = f"has {len(cells)} names, but the rows below have {width} values"
            raise FileError(f"{fault}. If this line is a title, start it with #", line)
    return None, [""] * width
