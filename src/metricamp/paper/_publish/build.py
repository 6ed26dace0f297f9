"""``metricamp reproduce``: check the request, run the notebooks, and publish the book."""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import joblib
from sphinx.util.console import strip_colors

from metricamp.paper._publish import selection, sources
from metricamp.paper._publish.memory import jobs_that_fit
from metricamp.paper._publish.output import Output
from metricamp.paper._publish.parameters import resolve, scale_of
from metricamp.paper._publish.provenance import provenance
from metricamp.paper._publish.repository import find_repository
from metricamp.paper._runs.context import BuildError, Context, UsageError

# Folders that are published, and that the book's pages link to.
_PRODUCTS = ("figures", "results", "timings")


def reproduce(
    out: Path,
    *,
    names: Sequence[str] = (),
    quick: bool = False,
    overrides: Sequence[Sequence[str]] = (),
    jobs: int | None = None,
    scheduler: str | None = None,
    fresh: bool = False,
    repository: str | None = None,
) -> dict[str, Any]:
    """Build the book under `out`, and return its report.

    With `names` it builds only those notebooks, in the folder that `destination` gives.

    Raises
    ------
    UsageError
        Before any work, if the request cannot be met.
    BuildError
        If a notebook or a page fails. What `out` held before is still there.
    """
    root, output = sources.find_root(), Output(out.resolve())
    if output.folder == root or any(
        output.folder.is_relative_to(root / n) for n in sources.CONTENTS
    ):
        raise UsageError(f"--out {out} would write among the book's sources")
    pages = sources.named_pages(root, names) if names else sources.listed_pages(root)
    notebooks = sources.read_notebooks(root, pages)
    parameters = resolve(notebooks, overrides, quick=quick)
    scale = scale_of(notebooks, parameters)
    facts = provenance(root)
    public = find_repository(repository, facts["commit"])
    worker = None if scheduler is None else _inspect_cluster(scheduler)
    fitting = [
        jobs_that_fit(each, parameters[each.name], least=jobs or 1, worker=worker)
        for each in notebooks
    ]
    jobs = jobs or min([joblib.cpu_count(), *fitting])

    # Slow to import, and so not before a refusal.
    from metricamp.paper._publish.execute import run_notebooks
    from metricamp.paper._publish.report import write_report

    run = Context().run
    with output.workspace(run) as work:
        count = f"{len(notebooks)} notebook{'s' * (len(notebooks) != 1)}"
        print(f"Running {count} at {scale} scale", file=sys.stderr)
        start = time.monotonic()
        facts |= {
            "repository": public and asdict(public),
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "engine": "local" if scheduler is None else "dask",
            "jobs": jobs,
            "seeds": {name: each["seed"] for name, each in parameters.items() if "seed" in each},
            "parameters": parameters,
            "defaults": {each.name: each.defaults for each in notebooks},
            "selection": [page.as_posix() for page in pages] if names else None,
        }
        sources.copy_sources(root, work)
        if names:
            selection.keep_only(pages, work)
        context = Context(str(work), str(output.store), scale, jobs, scheduler, fresh, run=run)
        facts["notebook_seconds"] = run_notebooks(
            notebooks, parameters, context, side_by_side=quick
        )
        facts["seconds"] = round(time.monotonic() - start, 1)
        report = write_report(work, list(parameters), scale, facts)

        print("Building the pages", file=sys.stderr)
        downloads = [*_files(work, *_PRODUCTS), *(each.path.as_posix() for each in notebooks)]
        downloads.append("report.json")
        _build_html(work, downloads)
        target = Output(destination(output.folder, names))
        with nullcontext() if target.folder == output.folder else target.workspace(run):
            target.publish(work, [*_files(work, "html"), *downloads], whole=not names)
    return report


def destination(out: Path, names: Sequence[str]) -> Path:
    """Return where a build goes: named notebooks go beside a whole book, and never over it."""
    while names and Output(out).holds_whole_book():
        out /= "selection"
    return out


def _inspect_cluster(scheduler: str) -> float:
    try:
        from metricamp.paper._runs.cluster import ClusterError, smallest_worker
    except ModuleNotFoundError as error:
        raise UsageError(
            f'--scheduler needs the cluster extra ({error}): pip install ".[book,cluster]" '
            "in a clone of metricamp"
        ) from None
    try:
        return smallest_worker(scheduler)
    except ClusterError as error:
        raise UsageError(str(error)) from None


def _build_html(work: Path, downloads: list[str]) -> None:
    """Build every page afresh into ``html``, with copies of the files that the pages link to."""
    # Sphinx keeps nearly all that it makes, so collecting garbage only costs time.
    program = "import gc; gc.disable(); from jupyter_book.cli.main import main; main()"
    command = [sys.executable, "-c", program, "build"]
    done = subprocess.run(
        [*command, str(work), "--warningiserror", "--keep-going", "--quiet"],
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        env=os.environ | {"PYTHONUTF8": "1"},
    )
    if done.returncode:
        # The warnings say what is wrong; the traceback after them is Jupyter Book's own.
        warnings = done.stderr.partition("Traceback (most recent")[0].strip() or done.stderr
        warnings = strip_colors(warnings).replace(f"{work}{os.sep}", "")
        raise BuildError(f"the pages did not build:\n{warnings}")
    for line in dict.fromkeys(done.stderr.splitlines()):
        if line.startswith("Note: "):
            print(line, file=sys.stderr)
    html = (work / "_build/html").rename(work / "html")
    (html / ".nojekyll").touch()  # or GitHub Pages would drop the folders that begin with _
    for name in downloads:
        (html / name).parent.mkdir(exist_ok=True, parents=True)
        shutil.copyfile(work / name, html / name)


def _files(work: Path, *folders: str) -> list[str]:
    found = (file for folder in folders for file in sorted((work / folder).rglob("*")))
    return [file.relative_to(work).as_posix() for file in found if file.is_file()]
