"""The book's public repository, if the build is told of one, and the links that lead into it."""

import os
import re
from dataclasses import dataclass
from urllib.parse import quote

from metricamp.paper._runs.context import UsageError

# Strict, because the address goes into pages and into a command. It admits no password.
_ADDRESS = re.compile(
    r"(https?://[\w.-]+(?::\d+)?(?:/[\w.-]+)+?/[\w.-]+?)(?:\.git)?/?(?:@(\w[\w./-]*))?", re.ASCII
)


@dataclass(frozen=True)
class Repository:
    """A repository's web address, and the commit, tag or branch to link to."""

    url: str
    revision: str

    def source(self, path: str) -> str:
        """Return the address of a file."""
        return f"{self.url}/blob/{self.revision}/{quote(path)}"

    def launchers(self, path: str) -> dict[str, str]:
        """Return the addresses that run a notebook, by service. Colab reads only GitHub."""
        name, path = self.url.removeprefix("https://github.com/"), quote(path)
        opened = f"{quote(self.revision, safe='')}?urlpath=lab/tree/{path}"
        if name == self.url:
            return {"Binder": f"https://mybinder.org/v2/git/{quote(self.url, safe='')}/{opened}"}
        return {
            "Binder": f"https://mybinder.org/v2/gh/{name}/{opened}",
            "Colab": f"https://colab.research.google.com/github/{name}/blob/{self.revision}/{path}",
        }


def find_repository(address: str | None, commit: str | None) -> Repository | None:
    """Read ``URL[@REVISION]``, or else the variables of GitHub's CI. An empty address is none."""
    if address is None and (name := os.environ.get("GITHUB_REPOSITORY")):
        address = f"{os.environ.get('GITHUB_SERVER_URL') or 'https://github.com'}/{name}"
        commit = os.environ.get("GITHUB_SHA") or os.environ.get("GITHUB_REF_NAME") or commit
    if not address:
        return None
    found = _ADDRESS.fullmatch(address)
    if not found or re.search(r"//[^/]+/[^/]+/.+/(tree|blob)/", found[1]):  # a page within one
        raise UsageError(
            "the repository must be an address like https://HOST/OWNER/NAME, "
            "with no user or password, and with @REVISION if you want one"
        )
    return Repository(found[1], found[2] or commit or "HEAD")
