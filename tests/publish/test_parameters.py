"""What `-p` accepts, and what is refused before any work."""

import pytest

from metricamp import cli
from metricamp.paper._publish import memory
from metricamp.paper._publish.parameters import resolve, scale_of
from metricamp.paper._publish.sources import read_notebooks


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("n", "2000", 2000),
        ("n", "1e4", 10000),
        ("seed", "0", 0),
        ("seed", "12345678901234567891", 12345678901234567891),
        ("shift", "-2", -2.0),
        ("sizes", "[4, 5]", [4, 5]),
        ("sizes", "4,5", [4, 5]),
        ("sizes", "4 5", [4, 5]),
        ("sizes", "4", [4]),
        ("crash", "True", True),
        ("label", "12", "12"),
    ],
)
def test_values_take_the_type_of_the_default(tiny, name, text, value):
    chosen = resolve(read_notebooks(tiny.root), [(name, text)], quick=False)
    assert repr(chosen["toy"][name]) == repr(value)


def test_the_more_specific_value_wins(tiny):
    chosen = resolve(read_notebooks(tiny.root), [("toy.n", "5"), ("n", "7")], quick=True)
    assert (chosen["toy"]["n"], chosen["other"]["n"], chosen["toy"]["trials"]) == (5, 7, 2)
    assert "trials" not in chosen["other"]


def test_paths_are_anchored_where_the_command_runs(tiny, monkeypatch):
    monkeypatch.chdir(tiny.root)
    for text in ("_toc.yml", "_toc.yml:phi"):
        chosen = resolve(read_notebooks(tiny.root), [("file", text)], quick=False)
        assert chosen["toy"]["file"] == str(tiny.root / text)


@pytest.mark.parametrize(
    ("quick", "overrides", "scale"),
    [
        (False, [], "paper"),
        (False, [("seed", "7"), ("n", "100")], "paper"),
        (False, [("other.n", "2000")], "custom"),
        (True, [("seed", "7")], "quick"),
        (True, [("trials", "3")], "custom"),
    ],
)
def test_scale(tiny, quick, overrides, scale):
    notebooks = read_notebooks(tiny.root)
    assert scale_of(notebooks, resolve(notebooks, overrides, quick=quick)) == scale


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("trails", "3", "did you mean trials?"),
        ("N", "3", "did you mean n?"),
        ("other.trials", "3", "unknown parameter 'other.trials'"),
        ("trials", "many", "whole number"),
        ("trials", "2.5", "whole number"),
        ("trials", "0", "minimum of 0"),
        ("seed", "-1", "minimum of 0"),
        ("rate", "1", "maximum of 1"),
        ("rate", "-1e-3", "minimum of 0"),
        ("shift", "nan", "finite"),
        ("shift", "-inf", "finite"),
        ("crash", "2", "true or false"),
        ("matrix", "gaussian", "'zero_one', 'sign'"),
        ("ratios", "[]", "non-empty"),
        ("ratios", "0.2,0.2", "non-unique"),
        ("ratios", "0.2,-1", "minimum of 0"),
        ("sizes", "2,2000", "maximum of 1000"),
        ("file", "absent.npy", "no such file"),
        ("n", "2", "sizes must not exceed n"),
        ("n", "1e7", "would need 800,000.3 GB"),
        ("n", "1e300", "invalid parameters"),
        ("other.n", "1e8", "would need 625,200.2 GB"),
        ("trials", "1e12", "would need"),
    ],
)
def test_refused_by_name_before_any_work(tiny, capsys, name, text, words):
    assert cli.main(["reproduce", "--out", str(tiny.out), "-p", name, text]) == 2
    message = capsys.readouterr().err
    assert words in message
    assert f"{name.split('.')[-1]}" in message.replace("'", " ").replace(".", " ").split()
    assert not tiny.out.exists()


def test_jobs_must_fit_in_memory_together(tiny, capsys, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2.5e9)
    toy = read_notebooks(tiny.root)[0]
    assert memory.jobs_that_fit(toy, toy.defaults | {"n": 10_000}, least=1) == 2
    assert cli.main(["reproduce", "--out", str(tiny.out), "-p", "n", "10000", "--jobs", "4"]) == 2
    assert "4.2 GB of memory with --jobs 4; 2.5 GB is available" in capsys.readouterr().err


@pytest.mark.parametrize("out", [".", "notebooks/out", "../trials.log"])
def test_unusable_output_folders(tiny, capsys, out):
    tiny.log.touch()
    assert cli.main(["reproduce", "--out", str(tiny.root / out)]) == 2
    assert "--out" in capsys.readouterr().err


def test_a_parameters_cell_must_hold_literals(tiny, capsys):
    tiny.notebook("other", "n = 10\nm = n // 2", "")
    assert cli.main(["reproduce", "--out", str(tiny.out)]) == 2
    assert "other.ipynb must be a notebook whose parameters" in capsys.readouterr().err
