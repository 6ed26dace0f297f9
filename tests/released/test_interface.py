"""Every public name of every release still exists, and takes the calls that it took."""

import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
from interface import listing, parameters

RELEASED = {
    line
    for file in Path(__file__).parent.glob("*/interface.txt")
    for line in file.read_text(encoding="utf-8").splitlines()
}


def breaks(old, new):
    """Say why a call that fitted the old parameters may not fit the new."""

    def positional(words):
        return [word.partition("=")[0] for word in words[: [*words, "*"].index("*")]]

    fixed = [name for name in positional(old) if not name.startswith("*")]
    if positional(new)[: len(fixed)] != fixed:
        return f"the order {fixed} has changed"
    names = {word.partition("=")[0] for word in old}
    for word in set(old) - set(new) - {"*"}:
        if "=" in word or not any(each.startswith(f"{word}=") for each in new):
            return f"{word} is gone"
    for word in new:
        if word not in names and "=" not in word and not word.startswith("*"):
            return f"{word} is newly required"
    return None


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("a b=1 c=2 * d=3", False),
        ("a=0 b=1", False),
        ("b=1 a", True),
        ("a b=2", True),
        ("a b", True),
        ("a b=1 * c", True),
        ("a * b=1", True),
    ],
)
def test_a_break_is_seen(new, broken):
    assert bool(breaks(["a", "b=1"], new.split())) == broken


def test_every_released_name_works():
    faults = []
    for path, *old in map(str.split, sorted(RELEASED)):
        try:
            thing = pkgutil.resolve_name(path.removesuffix("()"))
        except (ImportError, AttributeError) as error:
            faults.append(f"{path}: {error}")
            continue
        if path.endswith("()") and (fault := breaks(old, parameters(thing))):
            faults.append(f"{path}: {fault}")
    assert not faults, "\n".join(faults)


def unlisted(lines, page):
    """The names that no release has, and that the API page does not show under any path."""
    entries = re.findall(r"^\.\. [\w:]+:: (metricamp\S+)\n((?: +.*\n|\n)*)", page, re.MULTILINE)
    options = {id(pkgutil.resolve_name(name)): text for name, text in entries}

    def shows(owner, name):
        text = options.get(id(owner), "")
        return hasattr(owner, name) and re.search(rf":members:\n|\b{name}\b", text)

    def is_listed(path):
        place, name = re.fullmatch(r"(.+)[:.](\w+)", path).groups()
        owner = pkgutil.resolve_name(place)
        own_entry = any(each.endswith(f".{name}") for each, _ in entries)
        if own_entry and id(getattr(owner, name)) in options:
            return True
        return any(shows(base, name) for base in getattr(owner, "__mro__", [owner]))

    old, new = ({line.split()[0].removesuffix("()") for line in each} for each in (RELEASED, lines))
    return sorted(path for path in new - old if not (path.endswith(":") or is_listed(path)))


def test_a_new_public_name_is_on_the_api_page():
    page = (Path(__file__).parents[2] / "book/api.md").read_text(encoding="utf-8")
    assert unlisted(list(listing()), page) == [], "list these in book/api.md, or make them private"


@pytest.mark.parametrize(
    ("path", "entry"),
    [
        ("metricamp._common.checks:count", "autofunction:: metricamp._common.checks.count"),
        ("metricamp._common.checks:count", "automodule:: metricamp._common.checks\n   :members:"),
        (
            "metricamp:BernoulliMatrix.forward",
            "autoclass:: metricamp.BernoulliMatrix\n   :members:",
        ),
    ],
)
def test_an_unlisted_name_is_seen(path, entry):
    assert unlisted([path], ".. autoclass:: metricamp.BernoulliMatrix\n") == [path]
    assert unlisted([path], f".. {entry}\n") == []


def test_an_old_path_gives_the_same_objects():
    import metricamp as ma
    from metricamp.paper.record import Claim

    assert ma.extra_channels.OneBitChannel is ma.OneBitChannel
    assert Claim is ma.paper.Claim
    with pytest.raises(ModuleNotFoundError):
        import metricamp.paper.never_released  # noqa: F401


def test_an_old_path_still_runs_as_a_program(tmp_path):
    (tmp_path / "report.json").write_text('{"scale": "quick"}')
    command = [sys.executable, "-m", "metricamp.paper.reference", tmp_path, tmp_path]
    assert (
        "must be at the paper's scale"
        in subprocess.run(command, capture_output=True, text=True).stderr
    )


def test_reproduce_without_dask_is_a_usage_error(tmp_path, monkeypatch):
    from metricamp.paper.build import reproduce
    from metricamp.paper.context import UsageError

    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, "metricamp.paper._runs.cluster", raising=False)
    with pytest.raises(UsageError, match=r"\[book,cluster\]"):
        reproduce(tmp_path / "out", scheduler="unused://unused:0")
