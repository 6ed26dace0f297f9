"""Count the trials in which each solver did not converge."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

Values = Mapping[str, Any]


def by_solver(trials: Sequence[tuple[Values, Sequence[Values]]]) -> dict[str, dict[str, Any]]:
    """Count trials, given as a setting and its rows, and say at which settings they failed.

    A flag ``NAME_converged`` is that solver's, and ``converged`` that of the row's ``solver``.
    """
    first = trials[0][0]
    varied = {key for setting, _ in trials for key in setting if setting[key] != first.get(key)}
    totals, failures = Counter[str](), defaultdict[str, Counter[str]](Counter)
    for setting, rows in trials:
        flags = [
            (key.removesuffix("converged").strip("_") or str(row.get("solver", "")), bool(value))
            for row in rows
            for key, value in row.items()
            if "converged" in key
        ]
        where = ", ".join(
            f"{key} = {value:g}" if isinstance(value, float) else f"{key} = {value}"
            for key, value in setting.items()
            if key in varied
        )
        totals.update(list(dict(flags)))
        for solver in {solver for solver, converged in flags if not converged}:
            failures[solver][where] += 1
    return {name: {"total": count, "where": dict(failures[name])} for name, count in totals.items()}
