"""Open FILE or FILE:VARIABLE, tell its format from its contents, and check what it holds."""

import gzip
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from metricamp.files import _arrays, _contents, _matlab
from metricamp.files._contents import FileError, Labels, Table, Variable, describe, quote
from metricamp.files._octave import octave_variables
from metricamp.files._table import read_table
from metricamp.files._text import encoding_of, text_grid

Source = str | os.PathLike[str]
TABLES = ("delimited text", "sheet")
DOUBT = "its first row is unlike the rest, as a header is. Pass --header yes or --header no"
_CURE = "Save only plain arrays of numbers: in MATLAB, use double, table2array or cell2mat"
# How a file starts, and its reader or else why it has none.
_SIGNATURES: dict[bytes, Any] = {
    rb"\x93NUMPY": _arrays.npy_variables,
    rb"PK(\x03\x04|\x05\x06)": _arrays.zip_variables,
    rb"(.{512})?\x89HDF": _matlab.hdf5_variables,
    rb".{124}(\x00\x01IM|\x01\x00MI)": _matlab.version5_variables,
    rb"Octave-1-": "is in Octave's binary format; save it with -v7 or -text",
    rb"\x80[\x02-\x05]": "is a pickle, which is never loaded; save the array with numpy.save",
    rb"\xd0\xcf\x11\xe0": "is an old or encrypted workbook; save it as a plain .xlsx or as CSV",
    # A label, then index:value, where that is not a time of day.
    rb"(.*\n)?[-+\d.,e]+[ \t]+(qid:\d+ )?\d+:(?![0-5]\d[\s:])[-+.\d]": "is in libsvm format; "
    "load it with sklearn.datasets.load_svmlight_file, and save it with scipy.sparse.save_npz",
}


def read(source: Source, *, decimal: str | None = None, header: bool | None = None) -> Table:
    """Read one matrix or vector from a file.

    Parameters
    ----------
    source : str or path
        ``FILE``, ``FILE:VARIABLE`` or ``FILE:SHEET``, then ``:transposed`` and ``:COLUMNS`` if
        needed. Columns are a name, a position from 1, or a range such as ``2-``. The format is
        told from the contents: NumPy, MATLAB, Octave's text, Matrix Market, Excel or delimited
        text, each gzipped or not.
    decimal : {"point", "comma"}, optional
        The decimal mark of numbers that are stored as text, for a file that leaves it in doubt.
    header : bool, optional
        Whether a first line of numbers names the columns, for a file that leaves it in doubt.

    Raises
    ------
    ValueError
        If the file is missing, damaged, ambiguous or too large, or holds anything but finite
        real numbers. The message names the file, the cause and, in a table, the line or cell.
    """
    if (table := load(source, decimal, header))._doubt:
        raise ValueError(f"{source}: {DOUBT}")
    return table


def load(source: Source, decimal: str | None, header: bool | None, peek: bool = False) -> Table:
    """Read a source. With `peek`, read only the shape of an array that declares one."""
    with opened(source, decimal) as (variable, selector, origin):
        turned = re.fullmatch(r"transposed(?::(.+))?", selector or "")
        if variable.kind in TABLES:
            table = read_table(variable.load(), None if turned else selector, decimal, header)
        elif peek:
            table = Table(np.broadcast_to(np.nan, variable.shape or 1), _unread=True)
        else:
            table = Table(_as_real(variable.load()))
        if turned or variable.kind not in TABLES:
            table = _select(_transposed(table), turned[1]) if turned else _select(table, selector)
            if not table._unread:
                _check_finite(table.values)
    notes = tuple(f"{source}: {note}" for note in table.notes)
    return replace(table, notes=notes, _source=str(source), _origin=(*origin, bool(turned)))


@contextmanager
def opened(source: Source, decimal: str | None) -> Iterator[tuple[Any, str | None, Any]]:
    """Give the variable that `source` names, the rest of the selector, and where it is from."""
    if decimal not in (None, "point", "comma"):
        raise ValueError(f"decimal must be 'point' or 'comma', not {decimal!r}")
    path, selector = split_source(source)
    try:
        with path.open("rb") as file, np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles and the like
            stream: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            name, variable, rest = _choose(_variables(stream, path, decimal), selector or "", path)
            if 0 in variable.shape:
                raise FileError(f"is empty ({describe(variable.shape)})")
            if len(variable.shape) > 2:
                raise FileError(f"is {describe(variable.shape)}, not a matrix or a vector")
            _contents.check_size(variable.shape, variable.stored)
            status = path.stat()
            yield variable, rest or None, (status.st_dev, status.st_ino or path, name)
    except FileError as error:
        raise ValueError(f"{source}{error}") from None
    except MemoryError:
        raise ValueError(f"{source}: does not fit in this machine's memory") from None
    except (PermissionError, ImportError) as error:
        raise ValueError(f"{source}: {getattr(error, 'strerror', error)}") from None
    except Exception as error:  # on a damaged file, the libraries raise errors of every type
        detail = ascii(str(error)[:200] or type(error).__name__)[1:-1]
        raise ValueError(f"{source}: is damaged or cut short ({detail})") from error


def split_source(source: Source) -> tuple[Path, str | None]:
    """Split at the colon that ends a file's name, since a name may hold colons of its own."""
    text = os.path.expanduser(source)
    # The colon of C:\data follows a drive, even if there is a file called C.
    colons = [colon.start() for colon in re.finditer(r"(?<!^.):|:(?![\\/])", text)]
    for end in [len(text), *reversed(colons)]:
        if os.path.isfile(text[:end]):
            return Path(text[:end]), text[end + 1 :] or None
    if os.path.exists(text):
        raise ValueError(f"{source}: is a folder or a stream, not a file")
    where = "" if os.path.isabs(text) else f" in {Path.cwd()}"
    raise ValueError(f"{source}: no such file{where}")


def _transposed(table: Table) -> Table:
    if table._doubt:
        raise FileError(DOUBT)
    names = next((tuple(labels.cells) for labels in table._labels or () if labels.sure), None)
    labels = [Labels("", table.names)] if table.names else None
    return Table(table.values.T, names, table.notes, _labels=labels, _unread=table._unread)


def _variables(stream: IO[bytes], path: Path, decimal: str | None) -> dict[str, Variable]:
    head = stream.read(4096)
    stream.seek(0)
    for signature, reader in _SIGNATURES.items():
        if re.match(signature, head, re.S):
            if isinstance(reader, str):
                raise FileError(reader)
            return reader(stream)
    if ".mat" in path.name.lower() and b"\x00\x00" in head[:4] and head[:2] != b"\xff\xfe":
        return _matlab.version4_variables(stream)  # which has no signature
    if (encoding := encoding_of(head)) is None:
        raise FileError("is not a NumPy, MATLAB, Matrix Market, Excel or text file, or is damaged")
    text = head.decode(encoding, errors="replace")
    if re.match(r"[\s\ufeff]*%+MatrixMarket", text, re.I):
        return _arrays.market_variables(stream)
    if re.search(r"[#%] name: .*\s+[#%] type: ", text):
        return octave_variables(stream)
    if ".mtx" in map(str.lower, path.suffixes):
        raise FileError("does not start with %%MatrixMarket", 1)
    return {"": Variable((), TABLES[0], lambda: text_grid(stream, decimal))}


def _choose(variables: dict[str, Variable], selector: str, path: Path) -> tuple[str, Variable, str]:
    """Find the variable, field or sheet that `selector` starts with, and the rest of it."""
    name, _, rest = (selector, "", "") if selector in variables else selector.partition(":")
    offered = {key: variable for key, variable in variables.items() if not variable.aside}
    if name not in variables and len(offered) == 1:
        [(only, variable)] = offered.items()
        if aside := [f"{quote(key)} ({v.aside})" for key, v in variables.items() if v.aside]:
            note = f"left out the sheet {_contents.listing(aside)}"
            return only, variable._replace(load=partial(_noted, variable, note)), selector
        if not only or variable.kind in TABLES or re.fullmatch(r"transposed|[\d-]*", name):
            name, rest = only, selector
    if name in variables and variables[name].load:
        return name, variables[name], rest
    for struct in (key for key in variables if f"{name}.".startswith(f"{key}.")):
        if fields := {f"{struct}.{k}": v for k, v in variables[struct].fields().items()}:
            return _choose(fields, selector, path)
    if name in variables:
        problem = f"is not an array of numbers but {variables[name]}. The file holds"
    elif any(key.startswith(f"{name}.") for key in variables):
        problem = f"is a struct. Use save -struct, or name a field, as {path}:NAME"
    else:
        noun = "sheet" if any(v.kind == "sheet" for v in variables.values()) else "variable"
        problem = f"holds several {noun}s" if offered else "has numbers only in hidden sheets"
        problem = f"has no {noun} {quote(name)}" if name else problem
        problem += f". Name one of these, as {path}:NAME"
    lines = [f"  {ascii(key)[1:-1]}: {variable}" for key, variable in variables.items()]
    if unread := [quote(k) for k, v in variables.items() if not v.load and v.fields is dict]:
        lines.append(f"{_contents.listing(unread)} cannot be read. {_CURE}")
    raise FileError("\n".join([problem, *lines]) if variables else "holds no numbers")


def _noted(sheet: Any, note: str) -> Any:
    grid = sheet.load()
    return replace(grid, notes=[note, *grid.notes])


def _select(table: Table, selector: str | None) -> Table:
    values = table.values.tocsr() if scipy.sparse.issparse(table.values) else table.values
    columns = range(values.shape[1] if values.ndim == 2 else 1)
    if selector is not None:
        columns = _contents.select_columns(selector, len(columns), table.names)
        values = values.reshape(values.shape[0], -1)[:, columns.start : columns.stop]
    names = table.names and table.names[columns.start : columns.stop]
    return replace(table, values=values, names=names, _columns=columns)


def _as_real(values: Any) -> Any:
    if values.dtype.kind in "cU":
        raise FileError(_contents.COMPLEX if values.dtype.kind == "c" else "is text, not numbers")
    if not scipy.sparse.issparse(values):
        return np.atleast_1d(np.asarray(values, dtype=np.float64))
    if hasattr(values, "check_format"):  # an index out of range would crash the first product
        values.check_format(full_check=True)
    return scipy.sparse.csr_array(values, dtype=np.float64)


def _check_finite(values: Any) -> None:
    if not np.isfinite(values.data if scipy.sparse.issparse(values) else values).all():
        entries = scipy.sparse.coo_array(values.reshape(values.shape[0], -1))
        i = np.isfinite(entries.data).argmin()
        place = f"row {entries.row[i] + 1}, column {entries.col[i] + 1} (counting from 1)"
        raise FileError(f"has {entries.data[i]} at {place}, not a finite number")
