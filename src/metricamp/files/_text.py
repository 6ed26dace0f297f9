"""From bytes to rows of cells: the encoding, the delimiter and the quotes."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import IO, Any

from metricamp.files._cells import SEPARATOR, Grid, is_number, is_word
from metricamp.files._contents import MAX_SIDE, FileError, quote

MAX_LINE = 2**28
COMMENT = re.compile(r"[ \t]*(#+|%+|//|```)")
# Any other comment, such as #7,0.5,2, may be data, and has a say in the table's shape.
REMARK = re.compile(COMMENT.pattern + r"(?![#%]|(\S.* |.*[,;|\t\x1f] *)[-+−]?[.,]?\d[^a-df-z]*$)")
# What two whole numbers never look like: 3,05 or -0,5 or 1,5e-3.
_ONLY_DECIMAL = re.compile(r"(?:[-\d,]*,)?([-+−]?\d+,0\d+|[-−]0,\d+|[-+−]?\d+,\d+[eE])")


def encoding_of(head: bytes) -> str | None:
    """Name the encoding of a file that starts with `head`, or None if it is not text."""
    for encoding in ("utf-8", "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        text = head.decode(encoding, errors="ignore")
        plausible = encoding == "utf-8" or text.startswith("\ufeff") or "\n" in text
        if plausible and not re.search(r"[\x00-\x08]", text):
            return encoding
    return None


def lines_of(stream: IO[bytes]) -> Iterator[tuple[int, str]]:
    """Give the numbered lines. A byte of an old code page can spoil a name, but never a number."""
    stream.seek(0)
    encoding = encoding_of(stream.read(4096))
    stream.seek(0)
    text = io.TextIOWrapper(stream, encoding=encoding, errors="replace")
    try:
        count = 0
        while block := text.read(2**18) + text.readline(MAX_LINE):
            lines = block.replace("\ufeff", "").removesuffix("\n").split("\n")
            yield from enumerate(lines, count + 1)
            if (count := count + len(lines)) > MAX_SIDE or len(lines[-1]) >= MAX_LINE:
                raise FileError("is too large: the line, or the file, is too long", count)
    finally:
        if not stream.closed:
            text.detach()


def text_grid(stream: IO[bytes], decimal: str | None) -> Grid:
    rows = {number: line for number, line in lines_of(stream) if line.strip()}
    top = {n: row[:1000].strip() for n, row in islice(rows.items(), 200) if not REMARK.match(row)}
    delimiter = _delimiter(list(top.values()), decimal)
    if delimiter == "," and decimal is None and "." not in "".join(top.values()):
        for line, row in top.items():
            if re.search(r",0\d|-0,", row) and (split := _ONLY_DECIMAL.match(row)):
                cure = "Save the file with semicolons between numbers, or pass --decimal point"
                raise FileError(f"{quote(split[1])} could be one number or two. {cure}", line)
    special = (row for row in rows.values() if '"' in row or "#" in row)
    if delimiter != " " and all(REMARK.match(row) and '"' not in row for row in special):
        return Grid(rows, delimiter, delimiter)
    numbers, grid, done = list(rows), Grid({}, SEPARATOR, delimiter), 0

    def lines() -> Iterator[str]:
        # A quote in a comment opens nothing, but one in a cell may be closed on a later line.
        for i, row in enumerate(rows.values()):
            yield row.replace('"', "") if i == done and REMARK.match(row) else row

    for cells in (reader := _reader(lines(), delimiter)):
        line, last, done = numbers[done], numbers[reader.line_num - 1], reader.line_num
        grid.continued.update(range(line + 1, last + 1))
        # A cell in quotes starts no comment, so a kind of white space hides its mark.
        quoted = rows[line].lstrip().startswith('"') and any(cells)
        grid.rows[line] = "\f" * quoted + _uncommented(cells, delimiter)
        grid.quoted = quoted and not rows[last].rstrip().endswith('"')
    return grid


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    lines = (line.replace("\t", " ").strip() if delimiter == " " else line for line in lines)
    return csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)


def _uncommented(cells: list[str], delimiter: str) -> str:
    """Join cells, without a comment that follows a number. Plate 2 #7 is a label, and stays."""
    row = SEPARATOR.join(cells)
    before, mark, after = row.partition(f"{SEPARATOR}#" if delimiter == " " else " #")
    starts_row = SEPARATOR in after and SEPARATOR not in before and delimiter != " "
    return before if mark and is_number(before.split(SEPARATOR)[-1]) and not starts_row else row


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """Choose the delimiter that leaves most numbers in the later lines, past any title."""
    body = lines[len(lines) // 2 :][-12:]

    def share(mark: str) -> float:
        rows = [_uncommented(next(_reader([row], mark)), mark).split(SEPARATOR) for row in body]
        cells = [is_number(cell.strip()) for row in rows for cell in row[:40] if cell]
        splits = 2 * sum(len(row) > 1 for row in rows) >= len(rows)
        return splits * sum(cells) / max(len(cells), 1)

    if mark := next(filter(share, ";|"), None):
        return mark
    if _is_column_with_decimal_commas(lines, decimal):
        return SEPARATOR
    # Only a comma followed by a tab makes a line with tabs a line of commas.
    tabs, commas, spaces = share("\t") * (",\t" not in "".join(body)), share(","), share(" ")
    if tabs and not re.search(r"\d +[-+.]?\d|\S +[-+]?\d*[.,]\d", "\n".join(body)):
        return "\t"  # any spaces are within labels, such as Plate 2
    if tabs or commas or spaces:
        return "\t" if tabs and tabs >= spaces else "," if commas >= spaces else " "
    words = any(map(is_word, body))  # such as names, each with its group
    return next((m for m in "\t;|," if words and all(m in line for line in body)), SEPARATOR)


def _is_column_with_decimal_commas(lines: list[str], decimal: str | None) -> bool:
    """Tell a column of numbers such as 1,5 from two columns of whole numbers."""
    numbers = [line for line in lines if re.fullmatch(r"[-+−]?\d+(,\d+)?([eE][-+]?\d+)?", line)]
    if decimal == "point" or "," not in "".join(numbers) or 2 * len(numbers) < len(lines):
        return False
    above = lines[: lines.index(numbers[0])]
    indexed = [n.split(",")[0] for n in numbers] == list(map(str, range(max(3, len(numbers)))))
    points = any(re.match(r"\d+,[-+]?\d*\.\d", line) for line in lines)
    if indexed or points or (above and len(next(_reader(above[-1:], ","))) == 2):
        return False
    ragged = above and not all("," in number for number in numbers)
    return bool(ragged or decimal == "comma" or any(map(_ONLY_DECIMAL.match, numbers)))
