"""A trial defined in cells: an edit to anything that it uses never meets old results."""

import importlib
import json
import linecache
import os
import subprocess
import sys
import uuid

import pandas as pd
import pytest

from metricamp.paper import run_trials
from metricamp.paper._runs.fingerprint import fingerprint

CELLS = """
import functools
from dataclasses import dataclass
import numpy as np
from scipy import stats
import metricamp as ma

shift, unrelated, table = 1.0, 1, np.zeros(2000)
prior = ma.SparseGaussian(rate=0.5)
other = ma.SparsePrior(0.5, stats.laplace(scale=1))
metrics = {"mine": lambda estimate, truth: abs(estimate - truth)}

def helper(x):
    return x.sum() + shift

@functools.cache
def remembered():
    return 10

@dataclass
class Scaled:
    factor: float
    def __call__(self, x):
        return self.factor * x + shift
scaled = Scaled(2)

def trial(rng, size, offset=0):
    x = prior.sample(size, rng=rng) + other.sample(size, rng=rng)
    name = "mine" if "a" in {"a", "b", "c", "d"} else "none"
    value = helper(x) + metrics[name](0, x).sum() + remembered() + table.sum()
    return {"value": value + offset, "scaled": scaled(1)}
"""


class Kernel:
    def __init__(self, new_run):
        self.names, self.new_run = {"__name__": "__main__"}, new_run
        self.execute(CELLS)

    def execute(self, cell):
        name = f"<cell {uuid.uuid4().hex}>"
        linecache.cache[name] = (len(cell), None, cell.splitlines(True), name)
        exec(compile(cell, name, "exec"), self.names)

    def run(self, **context):
        record = self.new_run(**context)
        frame = run_trials(self.names["trial"], [{"size": 20}], trials=3, seed=7)
        return frame, record.trials[0]["reused"]


@pytest.fixture
def kernel(new_run):
    return Kernel(new_run)


@pytest.mark.parametrize(
    "edit",
    [
        CELLS.replace("value + offset", "value - offset + 1"),
        CELLS.replace("offset=0", "offset=1"),
        "def helper(x): return x.sum() - shift",
        "shift = 2.0",
        "table[1000] = 1",
        "prior = ma.SparseGaussian(rate=0.5, scale=2)",
        "other = ma.SparsePrior(0.5, stats.laplace(scale=2))",
        "metrics['mine'] = ma.PowerError(2)",
        "remembered = functools.cache(lambda: 11)",
        "scaled.factor = 3",
        CELLS.replace("* x + shift", "* x - shift"),
    ],
    ids=lambda edit: edit[:20].strip(),
)
def test_an_edit_is_computed_afresh(kernel, edit):
    before, _ = kernel.run()
    kernel.execute(edit)
    after, reused = kernel.run()
    assert reused == 0
    assert not after.equals(before)
    assert after.equals(kernel.run(fresh=True)[0])


def test_a_class_still_sees_the_readers_globals_after_a_run(kernel):
    kernel.run()
    kernel.execute("shift = 5.0")
    assert set(kernel.run()[0].scaled) == {7.0}


@pytest.mark.parametrize(
    "harmless", [f"\n\n# a comment\n{CELLS}", "unrelated = 2", "prior.slab, ma.mmae(prior, 0.1)"]
)
def test_what_changes_nothing_is_reused(kernel, harmless):
    kernel.run()
    kernel.execute(harmless)
    assert kernel.run()[1] == 3


def test_another_process_resumes_with_the_same_values(kernel):
    frame, _ = kernel.run()
    program = f"""{CELLS}
from metricamp.paper._runs.record import Record
from metricamp.paper import run_trials
Record.active, Record.save = Record(".", "toy"), lambda self: None
frame = run_trials(trial, [{{"size": 20}}], trials=3, seed=7)
print([Record.active.trials[0]["reused"], *frame.value])
"""

    def run(salt):
        kernel.new_run()
        variables = os.environ | {"PYTHONHASHSEED": salt}
        output = subprocess.check_output([sys.executable, "-c", program], env=variables)
        return json.loads(output.splitlines()[-1])

    assert run("1")[1:] == list(frame.value)
    assert run("2") == [3, *frame.value]


def test_workers_change_nothing_even_for_a_trial_with_side_effects(kernel):
    kernel.execute("calls = []\ndef helper(x): calls.append(1); return x.sum() + len(calls)")
    alone, shared = (kernel.run(jobs=jobs, fresh=True)[0] for jobs in (1, 2))
    pd.testing.assert_frame_equal(alone, shared, check_exact=True)


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_error_shows_the_readers_line_setting_and_seed(kernel, jobs):
    kernel.execute("def helper(x):\n    return ma.PowerError(-len(x))")
    with pytest.raises(ValueError, match="exponent") as caught:
        kernel.run(jobs=jobs)
    (note,) = caught.value.__notes__
    for words in ("{'size': 20}", "seed 7", "line 2, in helper", "return ma.PowerError(-len(x))"):
        assert words in note


def test_an_edit_to_a_module_of_the_readers_is_seen(kernel, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "outer_of_mine.py").write_text("import inner_of_mine")
    (inner := tmp_path / "inner_of_mine.py").write_text("GAIN = 1")
    kernel.execute("import outer_of_mine\ndef helper(x): return outer_of_mine.inner_of_mine.GAIN")
    before, _ = kernel.run()
    inner.write_text("GAIN = 100")
    with pytest.raises(ValueError, match="inner_of_mine was edited after its import"):
        kernel.run()
    importlib.reload(sys.modules["inner_of_mine"])
    assert list(kernel.run()[0].value - before.value) == pytest.approx([99] * 3)


def test_an_installed_library_is_known_by_its_version_wherever_it_lies(
    kernel, tmp_path, monkeypatch
):
    (folder := tmp_path / "target/a_library-1.2.dist-info").mkdir(parents=True)
    (folder / "METADATA").write_text("Name: a_library\nVersion: 1.2")
    (folder.parent / "a_library.py").touch()
    monkeypatch.syspath_prepend(folder.parent)
    kernel.execute("def helper(x): import a_library")
    assert fingerprint(kernel.names["trial"])["a_library"] == "1.2"
