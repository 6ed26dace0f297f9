"""Wherever publishing is killed, what can be seen is of one build, and nothing is lost."""

import itertools
import os
import shutil

import pytest

from metricamp.paper._publish.output import Output

FILES = ["html/index.html", "html/book/a.html", "html/book/b.html", "results/a.csv", "report.json"]
MINE = ["html/CNAME", "html/book/mine.html", "results/mine.csv"]


def publish(folder, run):
    output, names = Output(folder), [*FILES, f"html/only-{run}.html"]
    with output.workspace(run) as work:
        for name in names:
            (work / name).parent.mkdir(exist_ok=True, parents=True)
            (work / name).write_text(run)
        output.publish(work, names)


def visible(folder):
    files = (f for f in folder.rglob("*") if f.is_file() and ".metricamp" not in f.parts)
    return {file.relative_to(folder).as_posix(): file.read_text() for file in files}


def expected(run):
    return dict.fromkeys([*FILES, f"html/only-{run}.html"], run) | dict.fromkeys(MINE, "mine")


@pytest.mark.parametrize("movable", [True, False], ids=["swapped", "mount point"])
def test_a_kill_at_any_step(tmp_path, monkeypatch, movable):
    out, moments = tmp_path / "out", (tmp_path / str(index) for index in itertools.count())
    publish(out, "old")
    for name in MINE:
        (out / name).write_text("mine")
    left = []

    def photographed(step):
        def run(path, *arguments, **options):
            if not movable and path == out / "html":
                raise OSError("busy")
            step(path, *arguments, **options)
            left.append(shutil.copytree(out, next(moments)))  # what a kill now would leave

        return run

    with monkeypatch.context() as patch:
        for name in ("rename", "replace", "unlink"):
            patch.setattr(os, name, photographed(getattr(os, name)))
        publish(out, "new")
    assert visible(out) == expected("new")
    assert len(left) > 8

    for folder in left:
        seen = visible(folder)
        assert len(set(seen.values()) - {"mine"}) <= 1
        if movable:
            assert sum(name.startswith("html/") for name in seen) in (0, 6)
        with Output(folder).workspace("failed"):
            assert visible(folder).keys() >= set(MINE)
        publish(folder, "next")
        assert visible(folder) == expected("next")
