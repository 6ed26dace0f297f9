"""Argument checks whose errors name the argument and the cause."""

from numbers import Complex, Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[np.float64]
Index: TypeAlias = NDArray[np.intp]
Seed: TypeAlias = np.random.Generator | np.random.SeedSequence | int | None


def number(name: str, value: Any) -> float:
    """Return ``value`` as a finite float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    if not np.isfinite(float(value)):
        raise ValueError(f"{name} must be finite, got {value}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be positive, got {value}")
    return float(value)


def nonnegative(name: str, value: Any) -> float:
    if number(name, value) < 0:
        raise ValueError(f"{name} must not be negative, got {value}")
    return float(value)


def probability(name: str, value: Any) -> float:
    if not 0 <= number(name, value) <= 1:
        raise ValueError(f"{name} must be in [0, 1], got {value}")
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def instance(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a metricamp.{kind.__name__}, got {value!r}")


def real(name: str, values: ArrayLike) -> NDArray[Any]:
    """Return ``values`` as an array of real numbers, without a copy where it is one already."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; remove or fill them")
    if is_frame(values):
        _refuse_cells(name, values)
    try:
        array = np.asarray(values)
        if array.dtype == object:
            array = np.array(array.tolist())
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers") from error
    refuse_unreal(name, array.dtype)
    return array


def is_frame(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 2


def _refuse_cells(name: str, frame: Any) -> None:
    """Name the column and the row of a data frame's first gap or word."""
    if (array := frame.to_numpy()).dtype.kind in "biufc" and np.isfinite(array).all():
        return
    for label, column in frame.items():
        if column.dtype.kind in "biuf":
            column = column[~np.isfinite(column.to_numpy(float, na_value=np.nan))]
        for (row, cell), missing in zip(column.items(), column.isna(), strict=True):
            if (
                missing
                or not isinstance(cell, Complex | np.bool_)
                or not np.isfinite(complex(cell))
            ):
                where = f"{name} holds {cell!r:.60} in column {label!r:.60}, row {row!r:.60}"
                if missing or isinstance(cell, Complex):
                    raise ValueError(f"{where}, but {FINITE}: fill the gap, or drop the row")
                raise TypeError(
                    f"{where}, but must hold real numbers only: drop the column, or code it as "
                    "numbers, as pandas.get_dummies does"
                )


def refuse_unreal(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c":
        raise TypeError(
            f"{name} is complex, but must be real here: "
            "only metricamp.recover takes a complex phi or y"
        )
    if dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers only, got dtype {dtype}")


def refuse(name: str, values: NDArray[Any], bad: NDArray[np.bool_], rule: str) -> None:
    """Raise at the first of ``values`` that ``bad`` marks, giving its position."""
    if bad.any():
        position = tuple(np.argwhere(bad)[0])
        where = f"[{', '.join(map(str, position))}]" if position else ""
        raise ValueError(f"{name}{where} is {values[position]}, but {rule}")


FINITE = "every entry must be finite (no NaN or infinity)"


def finite(name: str, values: ArrayLike) -> Array:
    """Return a float64 copy of ``values``."""
    array = real(name, values).astype(np.float64)
    refuse(name, array, ~np.isfinite(array), FINITE)
    return array


def vector(name: str, values: ArrayLike) -> Array:
    """Return a finite float64 vector, given a vector, a single row or a single column."""
    array = real(name, values)
    if sum(length > 1 for length in array.shape) > 1:
        raise ValueError(
            f"{name} has shape {array.shape} but must be a vector: flatten it with ravel() if "
            "it is one picture, or else solve one column at a time"
        )
    return finite(name, array.ravel())


def measurements(y: ArrayLike, shape: tuple[int, int]) -> Array:
    """Return ``y`` as a vector with one entry for each row of a matrix of this shape."""
    y = vector("y", y)
    if len(y) != shape[0]:
        hint = "; is phi transposed?" if len(y) == shape[1] else ""
        raise ValueError(
            f"phi has shape {shape} but y has shape {y.shape}: "
            f"y needs one entry for each row of phi{hint}"
        )
    return y
