"""The code in a page: excerpts of ``metricamp.textbook``, and listings that the build runs."""

import inspect
import io
import re
from contextlib import redirect_stdout
from operator import attrgetter
from textwrap import dedent
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.docutils import SphinxDirective

from metricamp import textbook


class Excerpt(SphinxDirective):
    """``textbook [NAME]``: one function of that module without its docstring, or all of it."""

    optional_arguments = 1

    def run(self) -> list[nodes.Node]:
        code = inspect.getsource(textbook)
        if self.arguments:
            code = dedent(inspect.getsource(attrgetter(self.arguments[0])(textbook)))
            code = re.sub(r' +""".*?"""\n+', "", code, count=1, flags=re.DOTALL)
        return [nodes.literal_block(code, code, language="python", classes=["excerpt"])]


def run_listings(app: Sphinx, doctree: nodes.document) -> None:
    """If the front matter says ``run: true``, run the listings and set what each prints below it.

    A solution runs alone, as it does for a reader who copies it. An error fails the build.
    """
    if str(app.env.metadata[app.env.docname].get("run")).lower() != "true":
        return
    shared: dict[str, Any] = {}
    for block in list(doctree.findall(nodes.literal_block)):
        if block.get("language") != "python" or "excerpt" in block["classes"]:
            continue
        names = {} if block.parent.get("design_component") == "dropdown" else shared
        try:
            with redirect_stdout(io.StringIO()) as printed:
                exec(compile(block.astext(), "<listing>", "exec", optimize=0), names)  # asserts on
        except Exception as error:
            logging.getLogger(__name__).error(f"this listing raised {error!r}", location=block)
            return
        if text := printed.getvalue().rstrip():
            output = nodes.literal_block(text, text, language="none", classes=["printed"])
            block.parent.insert(block.parent.index(block) + 1, output)
