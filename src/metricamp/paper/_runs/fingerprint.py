"""Identify the code that computes a trial, so that changed code never meets old results."""

import dis
import hashlib
import io
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, cached_property
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from metricamp.paper._runs.carrier import Carried, Pickler

PACKAGE = Path(__file__).resolve().parents[2]
_LIBRARIES = ("numpy", "scipy", "numba", "scikit-learn", "celer", "spgl1")
# All of a code object but its file and line numbers, which change from one kernel to the next.
_BEHAVIOUR = (
    *("code", "consts", "names", "varnames", "freevars", "cellvars", "exceptiontable"),
    *("argcount", "posonlyargcount", "kwonlyargcount", "flags"),
)
# The reader's own modules, as first seen. Reloading one gives it a new spec.
_loaded: dict[str, tuple[list[Any], str]] = {}


def _hash_files(files: list[Path]) -> str:
    # A checkout with Windows line ends is the same code.
    texts = [(file.name, file.read_bytes().replace(b"\r\n", b"\n")) for file in files]
    return hashlib.sha256(repr(sorted(texts)).encode()).hexdigest()[:16]


@cache
def package_fingerprint() -> dict[str, str]:
    """Return a hash of the package's source, and the versions of Python and of its libraries."""
    found = {"metricamp": _hash_files(list(PACKAGE.rglob("*.py")))}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found | {"python": f"{sys.version_info.major}.{sys.version_info.minor}"}


def fingerprint(function: Callable) -> dict[str, str]:
    """Return the package's fingerprint, and that of each other module that a function reaches.

    Under ``__main__`` is a hash of the function, with every helper and value that it uses.
    """
    digest, modules = _Hasher.digest(function.load() if isinstance(function, Carried) else function)
    return _modules(modules) | package_fingerprint() | {"__main__": digest}


class _Hasher(Pickler):
    """Visit what would be sent to a worker, less whatever differs between equal notebooks."""

    modules: set[str]

    @classmethod
    def digest(cls, value: Any) -> tuple[str, set[str]]:
        """Return the hash, and the modules that were referred to only by name."""
        hasher = cls(stream := io.BytesIO())
        hasher.modules = set()
        hasher.dump(value)
        return hashlib.sha256(stream.getbuffer()).hexdigest(), hasher.modules

    def persistent_id(self, value: Any) -> Any:
        if type(value) is str:  # or it would matter whether equal strings are one object
            return b"text " + value.encode(errors="surrogatepass")
        if type(value) in (set, frozenset):
            items = list(map(self.digest, value))
            self.modules.update(*(modules for _, modules in items))
            return ["set", *sorted(digest for digest, _ in items)]
        if isinstance(value, CodeType):
            self.modules |= _imports(value)
            return [getattr(value, f"co_{name}") for name in _BEHAVIOUR]
        if isinstance(value, ModuleType):
            self.modules.add(value.__name__)
        return None

    def reducer_override(self, value: Any) -> Any:
        kind = type(value)
        if kind.__module__.startswith("numba.") and hasattr(value, "py_func"):
            return tuple, ([value.py_func, value.targetoptions],)  # less Numba's random id
        if kind.__module__.startswith("metricamp.") and hasattr(value, "__dict__"):
            # A prior is the same prior once it has worked out its tables.
            given = {
                name: item
                for name, item in vars(value).items()
                if not isinstance(getattr(kind, name, None), cached_property)
            }
            if not isinstance(value, tuple | list | dict | BaseException):
                return kind, (), given
        reduced = super().reducer_override(value)
        if reduced is NotImplemented and callable(value):  # sent by name
            self.modules.add(str(getattr(value, "__module__", None)))
        return reduced


def _imports(code: CodeType) -> set[str]:
    names = {each.argval for each in dis.get_instructions(code) if each.opname == "IMPORT_NAME"}
    return names.union(*(_imports(each) for each in code.co_consts if isinstance(each, CodeType)))


def _modules(names: Iterable[str]) -> dict[str, str]:
    """Identify libraries by their versions, and the reader's modules by their files."""
    found: dict[str, str] = {}
    pending, seen = set(names), {"", "__main__", *package_fingerprint(), *sys.stdlib_module_names}
    while pending := {name.partition(".")[0] for name in pending} - seen:
        seen.add(name := pending.pop())
        try:
            spec = find_spec(name)
        except ValueError:  # made in memory
            continue
        if spec is None:
            continue
        places = [Path(place) for place in spec.submodule_search_locations or [str(spec.origin)]]
        if any(any(place.parent.glob("*.dist-info")) for place in places):  # it was installed
            found[name] = _version(name, tuple(places))
            continue
        found[name] = _as_loaded(name, _hash_files(files := _sources(places)))
        for file in files:
            with suppress(SyntaxError, ValueError):
                pending |= _imports(compile(file.read_bytes(), file, "exec"))
    return found


def _sources(places: Iterable[Path]) -> list[Path]:
    return [file for place in places for file in (place, *place.rglob("*.py")) if file.is_file()]


@cache
def _version(library: str, places: tuple[Path, ...]) -> str:
    try:
        return metadata.version(library)
    except metadata.PackageNotFoundError:  # it is distributed under another name
        return _hash_files(_sources(places))


def _as_loaded(package: str, digest: str) -> str:
    """Refuse to file the results of loaded code under a later edit of its source."""
    names = [name for name in list(sys.modules) if name.partition(".")[0] == package]
    specs = [sys.modules[name].__spec__ for name in names]
    before, first = _loaded.get(package, ([], digest))
    if first != digest and before and all(any(old is new for new in specs) for old in before):
        raise ValueError(f"{package} was edited after its import: reload it, or restart the kernel")
    _loaded[package] = specs, digest
    return digest


# Taken now, with the imports: a file edited later is not the code that this process runs.
package_fingerprint()
