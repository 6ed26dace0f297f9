"""List a package's public names with their signatures."""

import ast
import inspect
import pkgutil
from importlib import import_module
from pathlib import Path

import metricamp


def parameters(thing):
    """Each parameter as NAME, NAME=DEFAULT, *NAME or **NAME, with a bare * before keywords."""
    found = []
    for each in inspect.signature(thing).parameters.values():
        if each.kind is each.KEYWORD_ONLY and not any(word.startswith("*") for word in found):
            found.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        plain = isinstance(each.default, bool | int | float | str | tuple | None)
        default = repr(each.default).replace(" ", "") if plain else "..."
        found.append(stars + each.name + ("" if each.default is each.empty else f"={default}"))
    return found


def _defined(module):
    names = list(vars(module).get("__all__", ()))
    for node in ast.parse(Path(module.__file__).read_bytes()).body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names.append(node.name)
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = getattr(node, "targets", None) or [node.target]
            names += [n.id for t in targets for n in ast.walk(t) if isinstance(n, ast.Name)]
    return sorted({name for name in names if not name.startswith("_")})


def _line(path, thing):
    own = str(getattr(thing, "__module__", "")).startswith("metricamp")
    if own and (inspect.isroutine(thing) or inspect.isclass(thing)):
        try:
            return " ".join([f"{path}()", *parameters(thing)])
        except ValueError:  # an exception class
            pass
    return path


def listing():
    modules = [each.name for each in pkgutil.walk_packages(metricamp.__path__, "metricamp.")]
    for module in (import_module(name) for name in ["metricamp", *modules] if "._" not in name):
        yield f"{module.__name__}:"
        for name in _defined(module):
            thing, path = getattr(module, name), f"{module.__name__}:{name}"
            yield _line(path, thing)
            if inspect.isclass(thing) and thing.__module__.startswith("metricamp"):
                for member in sorted(vars(thing)):
                    if not (
                        member.startswith(("_", "set_")) or member in inspect.get_annotations(thing)
                    ):
                        yield _line(f"{path}.{member}", getattr(thing, member))
