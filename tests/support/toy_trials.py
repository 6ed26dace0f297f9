"""Trials for the build's tests, in a module that workers can import."""

import os
import time
from pathlib import Path


def draw(rng, size):
    value = rng.normal(size=size).mean()
    if log := os.environ.get("TOY_LOG"):
        with Path(log).open("a") as stream:
            stream.write(f"{os.getpid()}\n")
    time.sleep(float(os.environ.get("toy_seconds".upper(), 0)))  # hidden from the store's key
    return {"value": value, "converged": size != 3}


def two_rows(rng):
    return [{"method": name, "value": rng.random()} for name in ("a", "b")]


def threads(rng):
    import numba
    from threadpoolctl import threadpool_info

    time.sleep(0.05)
    blas = max(pool["num_threads"] for pool in threadpool_info())
    return {"blas": blas, "numba": numba.get_num_threads(), "pid": os.getpid()}


def broken(rng):
    raise ArithmeticError("this trial is broken")


def check(parameters):
    if max(parameters["sizes"]) > parameters["n"]:
        raise ValueError("sizes must not exceed n")
    return 8 * parameters["n"] ** 2
