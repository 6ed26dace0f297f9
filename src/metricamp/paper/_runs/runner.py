"""Run a simulation's trials: in parallel, stored as they finish, and the same for equal seeds."""

import json
import operator
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from metricamp._common.writing import write_atomically
from metricamp.paper._runs.carrier import Carried
from metricamp.paper._runs.context import Context
from metricamp.paper._runs.engines import Rows, Trial, run_locally
from metricamp.paper._runs.fingerprint import fingerprint
from metricamp.paper._runs.record import Record
from metricamp.paper._runs.store import Store, digest, to_json


def run_trials(
    function: Callable[..., Any], settings: Iterable[Mapping[str, Any]], *, trials: int, seed: int
) -> pd.DataFrame:
    """Call ``function(rng, **setting)`` `trials` times for each setting.

    A trial's random stream depends on the seed, its setting and its number, and on nothing else.
    Trials that the same code has finished before are read from the store: the code is the function
    and every helper, value and module that it uses, but not a file that it opens.

    Parameters
    ----------
    function : callable
        Defined anywhere, a notebook included. It returns a dict of plain values, or a list of
        them for several rows. Each call works on its own copy of the notebook's variables. The
        report counts a trial as unconverged if a value whose name contains ``converged`` is false.
    settings : iterable of dict
        Keyword arguments: numbers, text, or lists of them.
    trials : int
        The number of trials for each setting.
    seed : int

    Returns
    -------
    pandas.DataFrame
        The setting, ``trial`` and the function's values, in the order of settings and trials.
    """
    if operator.index(trials) < 1:
        raise ValueError(f"trials must be at least 1, not {trials}")
    if operator.index(seed) < 0:
        raise ValueError(f"seed must not be negative, not {seed}")
    plain_settings = json.loads(to_json([dict(setting) for setting in settings]))
    if not plain_settings:
        raise ValueError("settings must not be empty")
    if not callable(function):
        raise TypeError(f"a trial must be a function, not {function!r}")
    function = Carried(function)
    code = digest(fingerprint(function))
    wanted = {
        digest([code, setting, int(seed), index]): Trial(function, setting, int(seed), index)
        for setting in plain_settings
        for index in range(trials)
    }
    if len(wanted) < len(plain_settings) * trials:
        raise ValueError("settings must differ: a repeated one would count its trials twice")

    context = Context.current()
    store = Store(context.store)
    stored = {
        key: entry
        for key in wanted
        if (entry := store.load(key)) and (entry["run"] == context.run or not context.fresh)
    }
    results = {key: entry["rows"] for key, entry in stored.items()}
    missing = {key: trial for key, trial in wanted.items() if key not in stored}
    for key, rows in _compute(missing, context):
        store.save(key, {"run": context.run, "rows": rows})
        results[key] = rows

    if Record.active is not None:
        keys = {
            "total": list(wanted),
            "reused": [key for key, entry in stored.items() if entry["run"] != context.run],
            "unconverged": [key for key, rows in results.items() if not _converged(rows)],
        }
        # With the keys, the report can count once a trial that two notebooks share.
        Record.active.trials.append({name: len(keys[name]) for name in keys} | {"keys": keys})
        Record.active.save()
    return pd.DataFrame(
        {**trial.setting, "trial": trial.index, **row}
        for key, trial in wanted.items()
        for row in results[key]
    )


def _compute(trials: dict[str, Trial], context: Context) -> Iterator[tuple[str, Rows]]:
    if not trials:
        return
    if context.scheduler is None:
        finished = run_locally(trials, context.jobs)
    else:
        from metricamp.paper._runs.cluster import run_on_cluster

        finished = run_on_cluster(trials, context.scheduler)
    if context.progress is None:
        yield from tqdm(finished, total=len(trials), unit="trial", leave=False, file=sys.stdout)
        return
    for done, result in enumerate(finished, 1):
        yield result
        with suppress(PermissionError):  # Windows, while the build is reading it
            write_atomically(Path(context.progress), f"{done} {len(trials)}")


def _converged(rows: Rows) -> bool:
    return all(value for row in rows for name, value in row.items() if "converged" in name)
