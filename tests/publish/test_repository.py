"""Where the public address comes from, and the links that are made of it."""

import pytest

from metricamp.paper._publish.repository import Repository, find_repository
from metricamp.paper._runs.context import UsageError

URL = "https://github.com/example/book"


@pytest.fixture(autouse=True)
def outside_ci(monkeypatch):
    for name in ("REPOSITORY", "SERVER_URL", "SHA", "REF_NAME"):
        monkeypatch.delenv(f"GITHUB_{name}", raising=False)


@pytest.mark.parametrize(
    ("address", "commit", "expected"),
    [
        (None, "abc", None),
        (URL, "abc", Repository(URL, "abc")),
        (f"{URL}/", None, Repository(URL, "HEAD")),
        (f"{URL}.git@release/1.0", "abc", Repository(URL, "release/1.0")),
        (
            "https://example.org:8443/a/b/c.d",
            "abc",
            Repository("https://example.org:8443/a/b/c.d", "abc"),
        ),
    ],
)
def test_the_option(address, commit, expected):
    assert find_repository(address, commit) == expected


def test_githubs_variables_yield_to_the_option(monkeypatch):
    monkeypatch.setenv("GITHUB_SERVER_URL", "https://example.org")
    monkeypatch.setenv("GITHUB_REPOSITORY", "a/b")
    monkeypatch.setenv("GITHUB_SHA", "def")
    assert find_repository(None, "abc") == Repository("https://example.org/a/b", "def")
    assert find_repository(URL, "abc") == Repository(URL, "abc")
    assert find_repository("", "abc") is None


@pytest.mark.parametrize(
    "address",
    [
        "example/book",
        "git@github.com:example/book.git",
        "https://github.com/example",
        "https://me:secret@github.com/example/book",
        f"{URL}/tree/main",
        f'{URL}" $x',
    ],
)
def test_what_is_not_an_address_is_refused_without_being_repeated(address):
    with pytest.raises(UsageError, match="https://HOST/OWNER/NAME") as error:
        find_repository(address, None)
    assert address not in str(error.value)


def test_links():
    repository, path = Repository(URL, "v1/a"), "notebooks/a b.ipynb"
    assert repository.source(path) == f"{URL}/blob/v1/a/notebooks/a%20b.ipynb"
    assert repository.launchers(path) == {
        "Binder": "https://mybinder.org/v2/gh/example/book/v1%2Fa"
        "?urlpath=lab/tree/notebooks/a%20b.ipynb",
        "Colab": "https://colab.research.google.com/github/example/book"
        "/blob/v1/a/notebooks/a%20b.ipynb",
    }
    assert Repository("https://example.org/a/b", "abc").launchers("n.ipynb") == {
        "Binder": "https://mybinder.org/v2/git/https%3A%2F%2Fexample.org%2Fa%2Fb/abc"
        "?urlpath=lab/tree/n.ipynb"
    }
