"""The parameters of a running notebook, whether papermill or a reader's own cell set them."""

import ast
import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any


def read_parameters(variables: dict[str, Any]) -> dict[str, Any]:
    """Return a notebook's parameters, each read as the kind of value that its default is.

    A parameter is a name set by a cell that only assigns literals, and its first value is its
    default. papermill knows no types: it passes ``0.3,0.5`` as text, and ``1e4`` as a float.
    """
    defaults: dict[str, Any] = {}
    for name, value in _literals(variables.get("In", ())):  # IPython's history of cells
        defaults.setdefault(name, value)
    found = {}
    for name in (name for name in defaults if name in variables):
        try:
            found[name] = _like(defaults[name], variables[name])
        except (TypeError, ValueError):
            raise ValueError(
                f"invalid value {variables[name]!r} for parameter {name}: "
                f"expected one like {defaults[name]!r}"
            ) from None
    return found


def _literals(cells: Iterable[str]) -> Iterator[tuple[str, Any]]:
    for cell in cells:
        with suppress(SyntaxError, TypeError, ValueError):
            yield from [_assigned(statement) for statement in ast.parse(cell).body]


def _assigned(statement: ast.stmt) -> tuple[str, Any]:
    match statement:
        case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value) if value:
            return name, ast.literal_eval(value)
    raise ValueError("not an assignment")


def _like(default: Any, value: Any) -> Any:
    if type(value) not in (str, bool, int, float, list):  # not from a command line
        return value
    if isinstance(default, list | tuple):
        if isinstance(value, str) and any(isinstance(item, list | dict) for item in default):
            return json.loads(value)
        if isinstance(value, str):
            value = [word.strip("'\"") for word in value.strip(" []()").replace(",", " ").split()]
        items = value if isinstance(value, list) else [value]
        return [_like(default[-1], item) for item in items] if default else items
    if type(value) is list and isinstance(default, str | int | float):
        raise TypeError("expected one value")
    if isinstance(default, bool):
        return bool(["false", "true", "0", "1"].index(str(value).lower()) % 2)
    if isinstance(default, int | float):
        if isinstance(default, int) and float(value).is_integer():
            return int(value if str(value).isdecimal() else float(value))
        return float(value)
    return str(value) if isinstance(default, str) else value
