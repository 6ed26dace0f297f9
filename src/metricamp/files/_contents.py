"""What the readers hand over, and the limits on its size."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

MAX_NUMBERS = 2_000_000_000
MAX_SIDE = 100_000_000
COMPLEX = "holds complex numbers, and only real ones are supported"


class FileError(ValueError):
    """A fault in a file. The message is meant to follow the file's name."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(f", line {line}: {message}" if line else f": {message}")


class Labels(NamedTuple):
    """A column that may label the rows, and surely does if `sure`."""

    name: str
    cells: Sequence[str]
    sure: bool = True
    also_data: bool = False


@dataclass(frozen=True)
class Table:
    """The numbers read from a file.

    Attributes
    ----------
    values : numpy.ndarray or scipy.sparse.csr_array
        Finite float64 values. A sparse matrix stays sparse.
    names : tuple of str or None
        The name of each column, if the file has a header.
    notes : tuple of str
        Every line and column that was left out of `values`, and why.
    """

    values: Any
    names: tuple[str, ...] | None = None
    notes: tuple[str, ...] = ()
    _decimal_commas: bool = field(default=False, repr=False)
    _columns: Any = field(default=None, repr=False)  # their places in the file
    _labels: Sequence[Labels] | None = field(default=None, repr=False)
    _blank_line: int | None = field(default=None, repr=False)
    _bare: bool = field(default=False, repr=False)  # text or a sheet, with no header
    _doubt: bool = field(default=False, repr=False)  # its first row could be a header
    _unread: bool = field(default=False, repr=False)  # NaN of its shape stands in for the values
    _source: str = field(default="", repr=False)
    _origin: Any = field(default=None, repr=False)  # the file, the variable, and if it is turned


class Variable(NamedTuple):
    """An array, table or struct as its file declares it. Nothing is allocated until `load`."""

    shape: tuple[int, ...]
    kind: str
    load: Callable[[], Any] | None = None
    stored: int | None = None  # the entries of a sparse matrix
    fields: Callable[[], dict[str, Any]] = dict
    aside: str = ""  # why it is read only when it is named

    def __str__(self) -> str:
        aside = f" ({self.aside})" if self.aside else ""
        return ascii(f"{describe(self.shape)} {self.kind}{aside}".strip())[1:-1]


def describe(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def quote(text: str) -> str:
    """Make text from a file short, and harmless to a terminal."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(items: Sequence[Any], most: int = 8) -> str:
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest


def check_size(shape: Sequence[int], stored: int | None = None) -> None:
    count = math.prod(shape) if stored is None else stored
    if not (0 <= count <= MAX_NUMBERS and all(0 <= side <= MAX_SIDE for side in shape)):
        limit = f"The limit is {MAX_NUMBERS:,} numbers, and {MAX_SIDE:,} rows or columns"
        raise FileError(f"is too large: {describe(shape)}, with {count:,} numbers. {limit}")


def select_columns(selector: str, width: int, names: Sequence[str] | None = None) -> range:
    """Find the columns that a name, a position from 1, or a range such as ``2-`` stands for."""
    for spelling in (str, lambda name: name.casefold().lstrip("#% ")):
        found = [i for i, name in enumerate(names or (), 1) if spelling(name) == spelling(selector)]
        if len(found) > 1:
            raise FileError(f"columns {listing(found)} are all {quote(selector)}; give a number")
        if found:
            return range(found[0] - 1, found[0])
    if span := re.fullmatch(r"(\d+)(-(\d*))?", selector):
        first, last = int(span[1]), int(span[3] or width if span[2] else span[1])
        if 1 <= first <= last <= width:
            return range(first - 1, last)
    named = f", named {listing([*map(quote, names)])}" if names else ""
    named += ". If its first row names them, pass --header yes" * (names == [])
    raise FileError(f"has no column {quote(selector)}. Its columns are 1 to {width}{named}")
