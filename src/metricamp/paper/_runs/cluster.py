"""Run trials on a Dask cluster, whose workers must have this very code."""

import asyncio
import math
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

from distributed import Client, KilledWorker, Security, as_completed
from distributed.comm import connect

from metricamp.paper._runs.engines import Task, Trial, rows_of
from metricamp.paper._runs.fingerprint import fingerprint, package_fingerprint

_CONNECT_SECONDS = 8
_PATIENCE_SECONDS = 60  # for a worker to come back, once all have gone


class ClusterError(RuntimeError):
    """The cluster cannot run the trials."""


def smallest_worker(address: str) -> float:
    """Check that the cluster answers and has this code, and return its least memory limit."""
    with _connect(address) as client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except TimeoutError:
            raise ClusterError(f"the scheduler at {address} has no workers") from None

        def own_code() -> dict[str, str]:
            # Sent by value, so that a worker without the package can still answer.
            try:
                from metricamp.paper._runs.fingerprint import package_fingerprint
            except ImportError:
                return {}
            return package_fingerprint()

        if not client.run_on_scheduler(own_code):
            raise ClusterError(f"the scheduler at {address} does not have metricamp installed")
        for worker, theirs in client.run(own_code).items():
            _require_same(package_fingerprint(), theirs, f"the worker at {worker}")
        workers = client.scheduler_info(n_workers=-1)["workers"].values()
        return min((each["memory_limit"] or math.inf for each in workers), default=math.inf)


def run_on_cluster(
    trials: dict[str, Trial], address: str, *, task: Task = rows_of
) -> Iterator[tuple[str, Any]]:
    """Yield each trial's key and result as it finishes. Dask repeats those of a lost worker."""
    code = fingerprint(next(iter(trials.values())).function)
    del code["__main__"]  # that part travels with the trial
    run = partial(_run, code=code, task=task)
    with _connect(address) as client:
        futures = client.map(run, list(trials.items()), key=f"trial-{uuid.uuid4().hex}")
        finished, wait = as_completed(futures, loop=client.loop), _waiter(client)
        while not finished.is_empty():
            if not finished.has_ready():
                wait()
                continue
            future = next(finished)
            try:
                yield future.result(timeout=_CONNECT_SECONDS)
            except TimeoutError:  # its worker died before handing the result over
                if future.status == "error":
                    raise
                finished.add(future)


def _run(item: tuple[str, Trial], code: dict[str, str], task: Task) -> tuple[str, Any]:
    key, trial = item
    _require_same(code, fingerprint(trial.function), "a worker")  # it may have joined late
    return key, task(trial)


def _require_same(ours: dict[str, str], theirs: dict[str, str], who: str) -> None:
    if differences := [
        f"{name} is {theirs.get(name, 'missing')} there and {version} here"
        for name, version in ours.items()
        if theirs.get(name) != version
    ]:
        raise ClusterError(
            f"{who} has different code: {'; '.join(differences)}. "
            "Install the same commit and libraries on every machine, and restart the workers."
        )


def _waiter(client: Client) -> Callable[[], None]:
    """Return a short pause that fails once the cluster has long been without workers."""
    last_seen = time.monotonic()

    def wait() -> None:
        nonlocal last_seen
        time.sleep(0.1)
        if client.status != "running":
            raise ClusterError("the connection to the scheduler was lost")
        if client.nthreads():
            last_seen = time.monotonic()
        elif time.monotonic() - last_seen > _PATIENCE_SECONDS:
            raise ClusterError(f"the cluster has had no workers for {_PATIENCE_SECONDS} s")

    return wait


async def _greet(address: str) -> None:
    """Shake hands under a time limit. Dask has none, so a silent port would hang it for ever."""
    connection = connect(address, _CONNECT_SECONDS, **Security().get_connection_args("client"))
    await (await asyncio.wait_for(connection, _CONNECT_SECONDS)).close()


@contextmanager
def _connect(address: str) -> Iterator[Client]:
    try:
        with ThreadPoolExecutor(1) as thread:  # a notebook's own thread already runs an event loop
            thread.submit(asyncio.run, _greet(address)).result()
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # another kind of server may answer with anything
        reason = str(error) or f"no answer in {_CONNECT_SECONDS} s"
        raise ClusterError(f"cannot reach a Dask scheduler at {address}: {reason}") from None
    try:
        yield client
    except (CancelledError, KilledWorker, OSError) as error:
        if hasattr(error, "__notes__"):  # the trial's own
            raise
        raise ClusterError(f"lost the scheduler at {address}, or its workers: {error}") from None
    finally:
        client.close()
