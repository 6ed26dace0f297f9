"""Numba's cache of compiled code, made so that a damaged or unwritable one costs only time."""

import pickle
import zlib
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.serialize import dumps


class CheckedCache(FunctionCache):
    """Treats any failure to load as a miss, and any failure to save as nothing."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFile(self._cache_file)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged pickle may raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


class _CheckedFile:
    """Damaged machine code would crash, and an index may point to another signature's code."""

    def __init__(self, file: Any) -> None:
        self._file, self.flush = file, file.flush

    def save(self, key: Any, data: Any) -> None:
        content = dumps(data)
        self._file.save(key, (key, zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        owner, checksum, content = self._file.load(key) or (None, None, b"")
        return pickle.loads(content) if (owner, checksum) == (key, zlib.crc32(content)) else None
