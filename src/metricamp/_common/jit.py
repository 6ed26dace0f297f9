"""The one way that kernels are compiled. Numba is slow to import, so it waits for a first call."""

import time
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable)
_IMPORTED = time.time()  # with the package


def edited_since_import(files: Iterable[Path]) -> bool:
    """Say whether any of these sources may be newer than the code that this process runs."""
    return any(_IMPORTED < file.stat().st_mtime <= time.time() for file in files)


class _Kernel:
    def __init__(self, function: Callable, fastmath: bool) -> None:
        self.py_func, self._fastmath = function, fastmath
        update_wrapper(self, function)

    @cached_property
    def _compiled(self) -> Any:
        import numba

        from metricamp._common import machine_code

        # Numba would keep stale code after an edit or upgrade of another file that a kernel calls.
        # It files the code under this name, so the name stands for all of the kernel's folder.
        folder = Path(self.py_func.__code__.co_filename).parent
        files = [*sorted(folder.glob("*.py")), Path(machine_code.__file__)]
        edition = zlib.crc32(b"".join(map(Path.read_bytes, files)))
        self.py_func.__qualname__ = f"{self.py_func.__name__}_{edition:08x}"
        options: Any = {"nogil": True, "error_model": "numpy", "fastmath": self._fastmath}
        compiled: Any = numba.njit(self.py_func, **options)
        if not edited_since_import(files):
            with suppress(OSError, RuntimeError):  # nowhere to keep the machine code
                compiled._cache = machine_code.CheckedCache(self.py_func)
        return compiled

    @property
    def _numba_type_(self) -> Any:
        """How Numba sees this object, so that one kernel can call another."""
        return self._compiled._numba_type_

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._compiled(*arguments, **keywords)

    def __reduce__(self) -> str:
        """Pickle by name, as a function does."""
        return self.py_func.__name__


def jit(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk if anywhere can be written to."""
    return cast(Function, _Kernel(function, fastmath=False))


def vectorised(function: Function) -> Function:
    """`jit` for a kernel whose sums may be reordered, and which never tests for NaN or infinity."""
    return cast(Function, _Kernel(function, fastmath=True))
