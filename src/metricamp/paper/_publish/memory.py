"""Refuse, before any work, parameters that do not go together or do not fit in memory."""

import pkgutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from metricamp.paper._publish.sources import Notebook
from metricamp.paper._runs.context import UsageError

_PROCESS = 250e6  # bytes for an interpreter with NumPy, SciPy and Numba
_RESULT = 5e3  # bytes for one trial's key, rows and share of the table
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> float:
    """Return the free bytes of this machine, or the limit of this container if that is less."""
    limits = [psutil.virtual_memory().available]
    for file in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_bytes()))
    return min(limits)


def trial_memory(notebook: Notebook, values: dict[str, Any]) -> float:
    """Run the notebook's own check, and return the bytes of a process that runs one trial."""
    try:
        if notebook.check is not None:
            return _PROCESS + float(pkgutil.resolve_name(notebook.check)(values))
        n = float(values.get("n", 0))
        m = n * max(values.get("ratios", [values.get("ratio", 1)]))
        return _PROCESS + m * n / 8 + 2000 * n
    except (OverflowError, TypeError, ValueError) as error:
        raise UsageError(
            f"invalid parameters for {notebook.name}{_changes(notebook, values)}: {error}"
        ) from None


def jobs_that_fit(
    notebook: Notebook, values: dict[str, Any], *, least: int, worker: float | None = None
) -> int:
    """Return how many of a notebook's trials fit at once, refusing fewer than `least`.

    `worker` is the memory of a cluster's smallest worker, when the trials run there.
    """
    trial, free = trial_memory(notebook, values), available_memory()
    settings = max([len(value) for value in values.values() if isinstance(value, list)], default=1)
    results = _RESULT * values.get("trials", 0) * settings
    subject = f"{notebook.name}{_changes(notebook, values)} would need"
    if worker is not None:
        if trial > worker:
            raise UsageError(f"{subject} {_size(trial)} of memory; a worker has {_size(worker)}")
        trial, least = _PROCESS, 1
    if (need := results + least * trial) > free:
        hint = f" with --jobs {least}" if results + trial <= free else ""
        raise UsageError(f"{subject} {_size(need)} of memory{hint}; {_size(free)} is available")
    return int((free - results) // trial)


def _changes(notebook: Notebook, values: dict[str, Any]) -> str:
    changed = [
        f"{name} = {value}"
        for name, value in values.items()
        if value not in (notebook.defaults[name], notebook.quick.get(name))
    ]
    return f" with {', '.join(changed)}" if changed else ""


def _size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"
