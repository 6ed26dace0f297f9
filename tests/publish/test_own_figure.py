"""The examples of the guide's page on a reader's own figure and claim, as they are printed."""

import re
import shutil

import matplotlib as mpl
from tiny_book import ROOT

from metricamp.paper._publish.report import write_report

PAGE = (ROOT / "book/guide/publish.md").read_text(encoding="utf-8")
FIGURE, CLAIM = re.findall(r"^```python\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)


def test_a_figure_one_column_wide_and_a_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "data", tmp_path / "_build/results")
    with mpl.rc_context():
        mpl.rcdefaults()
        exec(FIGURE, names := {})
        figure = names["figure"]
        assert figure.bbox_inches.padded(0.01).count_contains(figure.get_tightbbox().corners()) == 4
        assert figure.legends[0].get_window_extent().y0 > figure.axes[0].bbox.y1
    pdf = (tmp_path / "mine.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 252 " in pdf
    assert b"/Type3" not in pdf
    assert r"cosamp\_centred" in (tmp_path / "mine.tex").read_text()
    assert len([line for line in FIGURE.splitlines() if line]) <= 10


def test_a_trial_becomes_a_row_of_the_report(new_run, tmp_path):
    new_run()
    exec(CLAIM, {"__name__": "__main__"})
    (claim,) = write_report(tmp_path, ["mine"], "paper", {})["claims"]
    assert (claim["id"], claim["verdict"]) == ("mean_loses", "holds")
    assert claim["measured"] - claim["expected"] > 2 * claim["tolerance"]
