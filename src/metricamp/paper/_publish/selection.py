"""The pages of a build of named notebooks: those alone, behind a report of their claims."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.addnodes import pending_xref
from sphinx.transforms.post_transforms import SphinxPostTransform
from sphinx.util import docname_join

_REPORT = """\
(report)=
# Report

This is a part of the book: {links}. `metricamp reproduce`, with no names, builds all of it.

```{{report}} summary
```

## Claims

```{{claims}}
```

## What was not checked

```{{report}} unchecked
```

## Trials and times

```{{report}} trials
```

## Provenance

```{{report}} provenance
```
"""
_BIBLIOGRAPHY = "\n## References\n\n```{bibliography}\n:style: plain\n```\n"
_LABELLED_HEADING = re.compile(r"^\(([\w-]+)\)=\n+#+ (.+)", re.MULTILINE)


def keep_only(pages: Sequence[Path], folder: Path) -> None:
    """Give a copy of the sources a table of contents of these pages, with a report as its root."""
    names = [page.with_suffix("").as_posix() for page in pages]
    chapters = [{"file": page.as_posix()} for page in pages]
    toc = {"format": "jb-book", "root": "book/report", "chapters": chapters}
    (folder / "_toc.yml").write_text(json.dumps(toc, ensure_ascii=False), encoding="utf-8")
    report = _REPORT.format(links=", ".join(f"{{doc}}`/{name}`" for name in names))
    texts = "".join(_prose(folder / page) for page in pages)
    report += _BIBLIOGRAPHY * ("{cite" in texts and "{bibliography}" not in texts)
    (folder / "book/report.md").write_text(report, encoding="utf-8")


class UnlinkAbsentPages(SphinxPostTransform):
    """Turn each reference to a page that was left out into plain text."""

    default_priority = 8  # before MyST and Sphinx resolve references

    def run(self, **options: Any) -> None:
        domains = self.env.domaindata
        present = {*self.env.all_docs, *domains["std"]["anonlabels"], *domains["math"]["objects"]}
        present |= {*getattr(self.env, "proof_list", ())}
        for node in list(self.document.findall(pending_xref)):
            target = node["reftarget"]
            names = {target, docname_join(self.env.docname, target)}
            if node.get("refdomain") not in ("cite", "py") and not names & present:
                text = node.get("refexplicit") and node.astext()
                text = text or _titles(Path(self.env.srcdir)).get(target, target)
                node.replace_self(nodes.inline(text, text))


@cache
def _titles(folder: Path) -> dict[str, str]:
    files = [*folder.glob("book/**/*.md"), *folder.glob("notebooks/**/*.ipynb")]
    return dict(_LABELLED_HEADING.findall("\n".join(map(_prose, files))))


def _prose(file: Path) -> str:
    text = file.read_text(encoding="utf-8", errors="replace")
    with suppress(KeyError, TypeError, ValueError):  # Markdown, or a notebook that is not in use
        return "\n".join("".join(cell["source"]) for cell in json.loads(text)["cells"])
    return text
