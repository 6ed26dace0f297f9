"""Run the Python that a page prints, if its front matter says ``run: true``."""

import io
from contextlib import redirect_stdout
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging


def run_listings(app: Sphinx, doctree: nodes.document) -> None:
    """Run the listings in order, and set what each prints below it. An error fails the build."""
    if str(app.env.metadata[app.env.docname].get("run")).lower() != "true":
        return
    names: dict[str, Any] = {}
    for block in list(doctree.findall(nodes.literal_block)):
        if block.get("language") != "python":
            continue
        try:
            with redirect_stdout(io.StringIO()) as printed:
                exec(compile(block.astext(), "<listing>", "exec", optimize=0), names)  # asserts on
        except Exception as error:
            logging.getLogger(__name__).error(f"this listing raised {error!r}", location=block)
            return
        if text := printed.getvalue().rstrip():
            output = nodes.literal_block(text, text, language="none", classes=["printed"])
            block.parent.insert(block.parent.index(block) + 1, output)
