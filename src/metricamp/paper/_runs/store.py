"""Finished trials on disk, each under a key of everything that determines it."""

import hashlib
import json
from pathlib import Path
from typing import Any

from metricamp._common.writing import write_atomically

FORMAT_VERSION = 1


def to_json(value: Any, **options: Any) -> str:
    """Serialise plain values, NumPy's included. Floats survive the round trip exactly."""

    def plain(item: Any) -> Any:
        if not hasattr(item, "tolist"):
            raise TypeError(f"expected numbers, text or lists of them, not {type(item).__name__}")
        return item.tolist()

    return json.dumps(value, default=plain, **options)


def digest(value: Any) -> str:
    """Hash a plain value, whatever the order of its keys."""
    return hashlib.sha256(to_json(value, sort_keys=True).encode()).hexdigest()


class Store:
    """A folder with one small file for each trial, which any number of runs may share."""

    def __init__(self, folder: str | Path) -> None:
        self._folder = Path(folder)

    def save(self, key: str, entry: dict[str, Any]) -> None:
        """Keep an entry, replacing any other under that key."""
        text = to_json(entry)
        write_atomically(self._path(key), f"{self._header(key, text)}\n{text}", durable=False)

    def load(self, key: str) -> dict[str, Any] | None:
        """Return an entry, or None if it is missing, damaged or in another format."""
        try:
            header, _, text = self._path(key).read_text(encoding="utf-8").partition("\n")
        except (OSError, UnicodeDecodeError):
            return None
        return json.loads(text) if header == self._header(key, text) else None

    def _path(self, key: str) -> Path:
        return self._folder / key[:2] / f"{key[2:]}.jsonl"

    @staticmethod
    def _header(key: str, text: str) -> str:
        return to_json({"format_version": FORMAT_VERSION, "checksum": digest([key, text])})
