"""Run a simulation's trials: in parallel, stored as they finish, and the same for equal seeds."""

import json
import operator
import uuid
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

import pandas as pd

from metricamp.paper._runs.carrier import Carried
from metricamp.paper._runs.context import Context
from metricamp.paper._runs.convergence import by_solver
from metricamp.paper._runs.dispatch import compute
from metricamp.paper._runs.engines import Rows, Trial
from metricamp.paper._runs.fingerprint import Identity, identify, package_doubt
from metricamp.paper._runs.reads import contents
from metricamp.paper._runs.record import Record
from metricamp.paper._runs.store import Store, digest, to_json


def run_trials(
    function: Callable[..., Any], settings: Iterable[Mapping[str, Any]], *, trials: int, seed: int
) -> pd.DataFrame:
    """Call ``function(rng, **setting)`` `trials` times for each setting.

    A trial's random stream depends on the seed, its setting and its number, and on nothing else.
    Trials that the same code has finished before are read from the store: the code is the function
    and every helper, value, module and file that it uses. Where a change could go unseen, a
    warning says why, and nothing is stored.

    Parameters
    ----------
    function : callable
        Defined anywhere, a notebook included. It returns a dict of plain values, or a list of
        them for several rows. Each call works on its own copy of the notebook's variables. The
        report counts the trials in which ``NAME_converged`` is false, or ``converged`` beside a
        ``solver``'s name.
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
    if doubt := package_doubt():
        identity = Identity(doubt=doubt, portable=False)
    else:
        identity = identify(function)
    if identity.doubt:
        alone = "" if identity.portable else ", and run one at a time"
        warnings.warn(f"These trials are not stored{alone}, since {identity.doubt}.", stacklevel=2)
    salt = identity.doubt and uuid.uuid4().hex
    code = digest([identity.sources, identity.loaded, identity.environment, salt])
    wanted = {
        digest([code, setting, int(seed), index]): Trial(function, setting, int(seed), index)
        for setting in plain_settings
        for index in range(trials)
    }
    if len(wanted) < len(plain_settings) * trials:
        raise ValueError("settings must differ: a repeated one would count its trials twice")

    context = Context.current()
    store, now = Store(context.store), cache(contents)
    stored = {
        key: entry
        for key in wanted
        if (entry := store.load(key))
        and (entry["run"] == context.run or not context.fresh)
        and all(now(path) == then for path, then in entry.get("files", {}).items())
    }
    results = {key: entry["rows"] for key, entry in stored.items()}
    missing = {key: trial for key, trial in wanted.items() if key not in stored}
    files: dict[str, str | None] = {}
    cumulative = identity.has_readers_modules
    for key, entry in compute(missing, identity, context):
        results[key] = entry["rows"]
        # A module may keep what an earlier trial read, so each trial answers for those files too.
        files = entry["files"] | (files if cumulative else {})
        if not identity.doubt:
            store.save(key, entry | {"run": context.run, "files": files})

    if Record.active is not None:
        keys = {
            "total": list(wanted),
            "reused": [key for key, entry in stored.items() if entry["run"] != context.run],
            "unconverged": [key for key, rows in results.items() if not _converged(rows)],
        }
        # With the keys, the report can count once a trial that two notebooks share.
        counts = {name: len(keys[name]) for name in keys}
        solvers = by_solver([(trial.setting, results[key]) for key, trial in wanted.items()])
        Record.active.trials.append(counts | {"keys": keys, "solvers": solvers})
        Record.active.save()
    return pd.DataFrame(
        {**trial.setting, "trial": trial.index, **row}
        for key, trial in wanted.items()
        for row in results[key]
    )


def _converged(rows: Rows) -> bool:
    return all(value for row in rows for name, value in row.items() if "converged" in name)
