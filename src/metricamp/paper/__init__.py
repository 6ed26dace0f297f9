"""The paper's experiments, and the build that turns them into a book.

Notebooks use `Page` to publish figures, tables, numbers and claims, and `run_trials` to simulate.
This package needs the ``book`` extra.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from metricamp._released import moved_from

if TYPE_CHECKING:
    from metricamp.paper._runs.record import Claim
    from metricamp.paper._runs.runner import run_trials
    from metricamp.paper.claims import at_least, equal, greater, paired
    from metricamp.paper.page import Page
    from metricamp.paper.style import COLOURS, panels

__all__ = [
    "COLOURS",
    "Claim",
    "Page",
    "at_least",
    "equal",
    "greater",
    "paired",
    "panels",
    "run_trials",
]

_HOMES = {
    "COLOURS": "paper.style",
    "Claim": "paper._runs.record",
    "Page": "paper.page",
    "panels": "paper.style",
    "run_trials": "paper._runs.runner",
} | dict.fromkeys(["at_least", "equal", "greater", "paired"], "paper.claims")


def __getattr__(name: str) -> Any:
    # Every worker process imports this package, and should not pay for matplotlib and pandas.
    if name not in _HOMES:
        return moved_from(__name__)(name)
    return getattr(import_module(f"metricamp.{_HOMES[name]}"), name)
