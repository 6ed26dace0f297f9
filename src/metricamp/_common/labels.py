"""Match rows by their labels, for pandas objects and for files."""

import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Aligned(NamedTuple):
    y: Any
    weights: Any
    groups: Any
    names: tuple[str, ...] | None


def align(
    phi: Any, y: Any, weights: Any = None, groups: Any = None, *, stacklevel: int = 2
) -> Aligned:
    """Put pandas inputs in the order of phi's rows and columns, and give the columns' names.

    Arrays in the shapes that a PyLops operator gives and takes are flattened. Anything else
    without an index passes through unchanged. ``stacklevel`` is as the caller would give it.
    """
    y, weights = (_flat(each, getattr(phi, "dimsd", None)) for each in (y, weights))
    groups = _flat(groups, getattr(phi, "dims", None))
    rows, columns = _axis(phi, "index"), _axis(phi, "columns")
    if _axis(y, "columns") is not None and y.shape[0] == 1 < y.shape[1]:
        y = y.iloc[0]
    owner, rows = ("y", _axis(y, "index")) if rows is None else ("phi", rows)
    return Aligned(
        _follow(rows, y, owner, "y", stacklevel),
        _follow(rows, weights, owner, "weights", stacklevel),
        _follow(columns, groups, "phi's columns", "groups", stacklevel),
        None if columns is None or _is_default(columns) else tuple(map(str, columns)),
    )


def match(ours: Sequence[Any], theirs: Sequence[Any], us: str, them: str, cure: str) -> list[int]:
    """Find each of our labels among theirs. Both must hold the same labels."""
    if list(ours) == list(theirs):
        return list(range(len(ours)))
    faults = []
    for name, labels, others in ((us, ours, set(theirs)), (them, theirs, set(ours))):
        if lone := [label for label in labels if label not in others]:
            faults.append(f"{_first_few(lone)} only in {name}")
        if repeated := [label for label, count in Counter(labels).items() if count > 1]:
            faults.append(f"{_first_few(repeated)} more than once in {name}")
    if faults:
        raise ValueError(f"{us} and {them} differ in their labels: {'; '.join(faults)}. {cure}")
    position = {label: i for i, label in enumerate(theirs)}
    return [position[label] for label in ours]


def _flat(value: Any, shape: Any) -> Any:
    fits = isinstance(value, np.ndarray) and isinstance(shape, tuple) and value.shape == shape
    return value.ravel() if fits else value


def _first_few(labels: Sequence[Any]) -> str:
    rest = f" and {len(labels) - 3} more" if len(labels) > 3 else ""
    return ", ".join(repr(label)[:60] for label in labels[:3]) + rest


def _axis(value: Any, name: str) -> Any:
    return getattr(value, name, None) if hasattr(value, "iloc") else None


def _is_default(index: Any) -> bool:
    return index.dtype.kind == "i" and index.tolist() == list(range(len(index)))


def _follow(ours: Any, value: Any, us: str, them: str, stacklevel: int) -> Any:
    theirs = _axis(value, "index")
    if ours is None or theirs is None or ours.equals(theirs):
        return value
    # Beside names or dates, pandas's 0, 1, 2, ... labels nothing.
    for one, other in ((ours, theirs), (theirs, ours)):
        if _is_default(one) and not any(str(label).isdecimal() for label in other):
            return value
    cure = f"To pair them by position, pass {them}.to_numpy()"
    order = match(ours.tolist(), theirs.tolist(), us, them, cure)
    # A frame that is rebuilt from an array keeps its order, and loses its labels.
    if _is_default(ours) or _is_default(theirs):
        plain, other = (us, them) if _is_default(ours) else (them, us)
        warnings.warn(
            f"The labels of {plain} are pandas's default 0, 1, 2, ..., and those of {other} are "
            "the same in another order, so they could pair by label or by position. They were "
            f"paired by label; if that is right, call sort_index() on {other}. {cure}.",
            stacklevel=stacklevel + 2,
        )
    return value.iloc[order]
