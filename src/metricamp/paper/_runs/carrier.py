"""Carry a trial to any process, with all that it uses from its notebook."""

import functools
import io
import linecache
import marshal
import pickle
import pkgutil
import uuid
from collections.abc import Callable
from types import CodeType
from typing import Any

import cloudpickle
import numpy as np

CACHED = type(functools.cache(len))


class Pickler(cloudpickle.Pickler):
    """cloudpickle, but what it makes of a notebook's code is always a copy."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._copy = uuid.uuid4().hex

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, CACHED) and value.__module__ == "__main__":  # else sent by name
            return _cached, (value.__wrapped__, value.cache_parameters())
        if isinstance(value, CodeType):  # cloudpickle drops the file's name, which errors need
            return marshal.loads, (marshal.dumps(value),)
        if value is np.random.mtrand._rand:  # held by every SciPy distribution, and never the same
            return pkgutil.resolve_name, ("numpy.random.mtrand:_rand",)
        if type(value).__module__.startswith("numba.") and hasattr(type(value), "_rebuild"):
            # Under its own id a Numba function loads as itself, with the globals that it froze.
            state = value._reduce_states()
            state |= {"uuid": state["uuid"] + self._copy} if "uuid" in state else {}
            return _rebuilt, (type(value), state)
        reduced = super().reducer_override(value)
        if isinstance(value, type) and reduced is not NotImplemented and len(reduced) > 2:
            # With its tracking id, loading a class would freeze the globals of the reader's own.
            make, (*arguments, _, extra), *rest = reduced
            return make, (*arguments, None, extra), *rest
        return reduced


def _rebuilt(kind: Any, state: dict[str, Any]) -> Any:
    return kind._rebuild(**state)


def _cached(function: Callable, options: dict[str, Any]) -> Callable:
    return functools.lru_cache(**options)(function)


class Carried:
    """A function, frozen as it is now. Each call gets a fresh copy, so none can affect the next."""

    def __init__(self, function: Callable) -> None:
        files: set[str] = set()

        class Noting(Pickler):
            def persistent_id(self, value: Any) -> None:
                if isinstance(value, CodeType):
                    files.add(value.co_filename)

        try:
            Noting(stream := io.BytesIO()).dump(function)
        except (AttributeError, TypeError, pickle.PicklingError) as error:
            raise TypeError(
                f"the trial uses something that cannot be sent to a worker ({error}); "
                "create it inside the trial"
            ) from None
        self._bytes = stream.getvalue()
        # A cell is in no file, so a worker needs its text to show the line of an error.
        self._cells = {name: linecache.getlines(name) for name in files}

    def load(self) -> Callable:
        """Return a copy of the function."""
        for name, lines in self._cells.items():
            linecache.cache.setdefault(name, (0, None, lines, name))
        return pickle.loads(self._bytes)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.load()(*arguments, **keywords)
