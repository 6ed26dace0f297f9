"""A page's listings run in the build, and a wrong one fails it."""

import io

import pytest
from sphinx.application import Sphinx
from sphinx.util.docutils import docutils_namespace

CONFIG = """
from metricamp.paper._publish.listings import run_listings
extensions, myst_enable_extensions = ["myst_parser", "sphinx_design"], ["colon_fence"]
def setup(app):
    app.connect("doctree-read", run_listings, priority=600)
"""
PAGE = """---
run: {run}
---
# Page

```python
answer = 6 * 7
```

:::{{dropdown}} Solution
```python
print("It is", answer)
assert answer == {claimed}
```
:::
"""


@pytest.mark.parametrize(("run", "claimed"), [("true", 42), ("true", 43), ("false", 43)])
def test_a_solution(tmp_path, run, claimed):
    (tmp_path / "conf.py").write_text(CONFIG, encoding="utf-8")
    (tmp_path / "index.md").write_text(PAGE.format(run=run, claimed=claimed), encoding="utf-8")
    folders, warnings = (tmp_path, tmp_path, tmp_path / "out", tmp_path / "trees"), io.StringIO()
    with docutils_namespace():
        strict = {"warningiserror": True, "keep_going": True}
        app = Sphinx(*folders, "text", status=None, warning=warnings, **strict)
        app.build()
    wrong = (run, claimed) == ("true", 43)
    assert app.statuscode == wrong
    assert (
        "index.md:11: ERROR: this listing raised AssertionError" in warnings.getvalue()
    ) == wrong
    assert ("It is 42" in (tmp_path / "out/index.txt").read_text("utf-8")) == (claimed == 42)
