"""The book's sources: where they are, and what each notebook declares."""

import ast
import json
import re
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sphinx_external_toc.parsing import parse_toc_yaml

from metricamp.paper._runs.context import UsageError
from metricamp.paper._runs.fingerprint import PACKAGE

#: What a wheel carries in ``metricamp/_book``; pyproject.toml has the same list.
CONTENTS = ("_config.yml", "_toc.yml", "book", "data", "notebooks")


@dataclass(frozen=True)
class Notebook:
    """A notebook of the book, read without running it.

    The fields from `quick` on come from the ``metricamp`` entry of the notebook's metadata.
    """

    path: Path  # relative to the root of the sources
    title: str
    defaults: dict[str, Any]
    comments: dict[str, str]
    quick: dict[str, Any]
    rules: dict[str, dict[str, Any]]
    check: str | None
    exclusive: bool

    @property
    def name(self) -> str:
        """The file's name, without its suffix."""
        return self.path.stem


def find_root() -> Path:
    """Return the folder of the sources: inside an installed package, or else its checkout."""
    for root in (PACKAGE / "_book", PACKAGE.parents[1]):
        if (root / "_toc.yml").is_file():
            return root
    raise UsageError(f"the book's sources are missing from {PACKAGE}; install metricamp again")


def read_notebooks(root: Path) -> list[Notebook]:
    """Return the notebooks that the table of contents lists, in its order."""
    paths = (Path(name).with_suffix(".ipynb") for name in parse_toc_yaml(root / "_toc.yml"))
    return [_read(root, path) for path in paths if (root / path).is_file()]


def copy_sources(root: Path, folder: Path) -> None:
    """Copy the sources' files, but not their permissions: an installed copy may be read-only."""
    for name in CONTENTS:
        for file in (root / name, *(root / name).rglob("*")):
            path = file.relative_to(root)
            if file.is_file() and not {"_build", ".ipynb_checkpoints"} & set(path.parts):
                (folder / path).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, folder / path)


def _read(root: Path, path: Path) -> Notebook:
    defaults, comments = {}, {}
    try:
        content = json.loads((root / path).read_text(encoding="utf-8"))
        cells = [c for c in content["cells"] if "parameters" in c["metadata"].get("tags", ())]
        source = "".join(cells[0]["source"]) if cells else ""
        for statement in ast.parse(source).body:
            match statement:
                case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
                    # Through JSON, so that a tuple is the list that papermill would pass.
                    defaults[name] = json.loads(json.dumps(ast.literal_eval(value or "")))
                    line = source.splitlines()[(statement.end_lineno or 1) - 1]
                    comments[name] = line.partition("  # ")[2]
                case _:
                    raise ValueError(ast.unparse(statement))
    except (KeyError, SyntaxError, TypeError, ValueError) as error:
        raise UsageError(
            f"{path} must be a notebook whose parameters cell only assigns literals: {error}"
        ) from error
    own = content["metadata"].get("metricamp", {})
    quick, rules = own.get("quick", {}), own.get("rules", {})
    if unknown := sorted({*quick, *rules} - {*defaults}):
        raise UsageError(f"the metadata of {path} names {unknown[0]}, which is not a parameter")
    prose = ("".join(c["source"]) for c in content["cells"] if c["cell_type"] == "markdown")
    heading = re.search(r"^# (.+)", "\n".join(prose), re.MULTILINE)
    title = heading[1] if heading else path.stem
    check, exclusive = own.get("check"), own.get("exclusive", False)
    return Notebook(path, title, defaults, comments, quick, rules, check, exclusive)
