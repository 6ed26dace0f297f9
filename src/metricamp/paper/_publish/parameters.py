"""Turn ``--quick`` and ``-p NAME VALUE`` into each notebook's parameters, or refuse them."""

import difflib
import json
import math
from collections.abc import Sequence
from typing import Any

from jsonschema import Draft202012Validator
from jsonschema.exceptions import best_match

from metricamp.files._sources import split_source
from metricamp.paper._publish.sources import Notebook
from metricamp.paper._runs.context import UsageError

#: Each notebook's parameters, by its name.
Parameters = dict[str, dict[str, Any]]

# Names that mean the same in every notebook. The rule of a list applies to its items.
_SHARED_RULES: dict[str, dict[str, Any]] = {
    "matrix": {"enum": ["zero_one", "sign"]},
    "rate": {"exclusiveMinimum": 0, "exclusiveMaximum": 1},
    "seed": {"minimum": 0},
}
# What `Page` reads under plain papermill. A build has options in their place.
_OPTIONS = {"out": "", "jobs": 0}


def resolve(
    notebooks: Sequence[Notebook], overrides: Sequence[Sequence[str]], *, quick: bool
) -> Parameters:
    """Return every notebook's parameters.

    Each of these overrides the one before: the defaults, the quick values, ``NAME``, and
    ``NOTEBOOK.NAME``.
    """
    chosen = {each.name: each.defaults | (each.quick if quick else {}) for each in notebooks}
    for target, text in sorted(overrides, key=lambda override: "." in override[0]):
        page, _, name = target.rpartition(".")
        takers = [each for each in notebooks if name in each.defaults and page in ("", each.name)]
        if name in _OPTIONS and all(each.defaults[name] == _OPTIONS[name] for each in takers):
            raise UsageError(f"-p {target} is for a notebook that runs alone: use --{name}")
        if not takers:
            raise UsageError(_unknown(target, notebooks))
        for notebook in takers:
            try:
                chosen[notebook.name][name] = _value(notebook, name, text)
            except (ValueError, OSError) as error:
                raise UsageError(
                    f"invalid value {text!r} for parameter {name} of {notebook.name}: {error}"
                ) from None
    return chosen


def scale_of(notebooks: Sequence[Notebook], chosen: Parameters) -> str:
    """Name the scale that these parameters amount to. The paper fixes no seed, so any will do."""

    def equal_to(notebook: Notebook, values: dict[str, Any]) -> bool:
        return chosen[notebook.name] | {"seed": None} == values | {"seed": None}

    if all(equal_to(each, each.defaults) for each in notebooks):
        return "paper"
    if all(equal_to(each, each.defaults | each.quick) for each in notebooks):
        return "quick"
    return "custom"


def _unknown(target: str, notebooks: Sequence[Notebook]) -> str:
    names = sorted({name for each in notebooks for name in each.defaults})
    qualified = [f"{each.name}.{name}" for each in notebooks for name in each.defaults]
    close = difflib.get_close_matches(target.lower(), qualified if "." in target else names, n=1)
    hint = f"; did you mean {close[0]}?" if close else "."
    return f"unknown parameter {target!r}{hint} The parameters are: {', '.join(names)}"


def _value(notebook: Notebook, name: str, text: str) -> Any:
    """Read text as the kind of value that the default is, and hold it to the notebook's rule."""
    default, rule = notebook.defaults[name], notebook.rules.get(name, {})
    if rule.get("format") == "path":
        return _absolute(text)
    if not isinstance(default, list):
        return _scalar(text, [default], _SHARED_RULES.get(name, {}) | rule)
    if any(isinstance(item, list | dict) for item in default):
        return _checked(json.loads(text), {"type": "array", "minItems": 1} | rule)
    words = text.strip(" []()").replace(",", " ").split()
    items = [_scalar(word.strip("'\""), default, rule.get("items", {})) for word in words]
    return _checked(items, {"minItems": 1, "uniqueItems": True} | rule)


def _scalar(text: str, examples: list[Any], rule: dict[str, Any]) -> Any:
    kinds = {type(example) for example in examples}
    if kinds == {bool}:
        if text.lower() not in ("true", "false"):
            raise ValueError("expected true or false")
        return text.lower() == "true"
    if kinds <= {int, float} or rule.get("type") in ("integer", "number"):
        whole = rule.get("type", "integer" if kinds == {int} else "number") == "integer"
        bounded = rule.keys() & {"minimum", "exclusiveMinimum", "enum"}
        if not bounded and all(example and example > 0 for example in examples):
            rule = rule | {"exclusiveMinimum": 0}
        return _checked(_number(text, whole), rule)
    return _checked(text, rule)


def _number(text: str, whole: bool) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or (whole and not number.is_integer()):
        raise ValueError("expected a whole number" if whole else "expected a finite number")
    if not whole:
        return number
    return int(text) if text.isdecimal() else int(number)  # a float cannot hold a long seed


def _checked(value: Any, rule: dict[str, Any]) -> Any:
    if error := best_match(Draft202012Validator(rule).iter_errors(value)):
        raise ValueError(error.message)
    return value


def _absolute(text: str) -> str:
    """Anchor FILE or FILE:VARIABLE here, since the notebook runs in another folder."""
    if not text:
        return text
    path, selector = split_source(text)
    return f"{path.absolute()}:{selector}" if selector else str(path.absolute())
