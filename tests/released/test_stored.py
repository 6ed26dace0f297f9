"""What the first release stored, for the tiny book, opens whole and can be built over."""

import json
import shutil
from pathlib import Path

from metricamp.paper._publish.reference import refresh
from metricamp.paper.store import Store

STORED = Path(__file__).parent / "670d7c1/output"
(TRIAL,) = STORED.glob("trials/*/*.jsonl")


def test_a_stored_trial_opens():
    entry = Store(STORED / "trials").load(TRIAL.parent.name + TRIAL.stem)
    assert entry["rows"] == [{"value": -0.5470602067174458, "converged": False}]


def test_a_stored_report_can_become_the_reference(tmp_path):
    (tmp_path / "results").mkdir()
    (tmp_path / "results/claims.csv").write_text("id")
    shutil.copy(STORED / "report.json", tmp_path)
    (data := tmp_path / "data").mkdir()
    refresh(tmp_path, data)
    old, new = (
        json.loads(f.read_bytes()) for f in (STORED / "report.json", data / "provenance.json")
    )
    assert new["provenance"] == old["provenance"]


def holds(new, old):
    """Whether every field of the old report is still there."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    return all(map(holds, new, old)) if isinstance(old, list) else True


def test_a_rebuild_over_the_old_folder_keeps_the_users_files(tiny):
    shutil.copytree(STORED, tiny.out / ".metricamp")
    theirs = json.loads((STORED / "published.json").read_bytes())["files"]
    mine = ["notes.txt", "html/CNAME", "html/book/mine.html", "results/mine.csv"]
    for name in theirs + mine:
        (tiny.out / name).parent.mkdir(parents=True, exist_ok=True)
        (tiny.out / name).write_text("mine" if name in mine else "old")
    parameters = "n = 100\nratios = [0.5]\nmatrix = 'sign'"
    tiny.notebook("other", parameters, "from metricamp.paper import Page\nPage('other')")
    tiny.build("--jobs", 1, pages=True)

    files = tiny.files()
    assert b"old" not in files.values()
    assert {file for file in files if files[file] == b"mine"} == {tiny.out / name for name in mine}
    assert not list(tiny.out.glob("displaced-*"))
    assert TRIAL.read_bytes() in [file.read_bytes() for file in tiny.stored()]
    old = json.loads((STORED / "report.json").read_bytes())
    assert holds(tiny.report(), old)
