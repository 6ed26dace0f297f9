"""The output folder: one build at a time, and nothing lost that a build did not write."""

import json
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from metricamp._common.writing import write_atomically
from metricamp.paper._runs.context import UsageError
from metricamp.paper._runs.store import to_json

FORMAT_VERSION = 1
_RETIRED = "retired-html"


class Output:
    """A folder that builds publish to. What they need between runs is in its ``.metricamp``."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._private = folder / ".metricamp"
        self._manifest = self._private / "published.json"
        self.store = self._private / "trials"

    @contextmanager
    def workspace(self, run: str) -> Iterator[Path]:
        """Wait for any other build, then yield an empty folder, which only a failure leaves."""
        lock, work = FileLock(self._private / "lock"), self._private / f"work-{run[:8]}"
        with ExitStack() as stack:
            try:
                self._private.mkdir(parents=True, exist_ok=True)
                try:
                    stack.enter_context(lock.acquire(blocking=False))
                except Timeout:
                    print(f"Waiting for another build in {self.folder}", file=sys.stderr)
                    stack.enter_context(lock.acquire())
                for abandoned in self._private.glob("work-*"):
                    self._restore_book(abandoned)
                    shutil.rmtree(abandoned, ignore_errors=True)
                work.mkdir()
            except OSError as error:
                raise UsageError(f"cannot write to --out {self.folder}: {error}") from None
            yield work
            shutil.rmtree(work, ignore_errors=True)

    def holds_whole_book(self) -> bool:
        """Say whether there is a book here, other than one of named notebooks."""
        built = any((self.folder / name).exists() for name in ("html/index.html", "report.json"))
        with suppress(OSError, KeyError, TypeError, ValueError):
            return built and json.loads(self._manifest.read_bytes())["whole"]
        return built

    def publish(self, work: Path, names: list[str], *, whole: bool = True) -> None:
        """Put finished files in the place of those that earlier builds wrote.

        Every old file goes before any new one comes, so a kill never leaves two builds mixed.
        """
        earlier = self._published()
        for name in names:
            self._make_room(name, earlier, work.name.replace("work", "displaced"))
        self._note_published(earlier | set(names), whole)  # first, in case this process is killed
        pages = {name for name in earlier if name.startswith("html/")}
        self._remove(earlier - pages)
        if not self._swap_book(work, pages):
            self._remove(pages)
        for name in names:
            if (work / name).exists():
                (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.move(work / name, self.folder / name)
        self._note_published(set(names), whole)

    def _remove(self, names: set[str]) -> None:
        for name in names:
            if (self.folder / name).is_file():
                (self.folder / name).unlink()

    def _swap_book(self, work: Path, ours: set[str]) -> bool:
        """Exchange the book whole, with the user's files in it, unless its folder must stay."""
        book, new = self.folder / "html", work / "html"

        def built(folder: str, names: list[str]) -> list[str]:
            return [n for n in names if Path(folder, n).relative_to(self.folder).as_posix() in ours]

        if book.is_symlink() or not new.is_dir():
            return False
        try:
            if book.exists():
                shutil.copytree(book, new, symlinks=True, ignore=built, dirs_exist_ok=True)
                book.rename(work / _RETIRED)
            new.rename(book)
        except OSError:  # a mount point, say, or a folder that Windows has open
            return False
        finally:
            self._restore_book(work)
        return True

    def _restore_book(self, work: Path) -> None:
        """Bring back a book that was taken away, if its successor never arrived."""
        if (work / _RETIRED).exists() and (work / "html").exists():
            shutil.copytree(
                work / _RETIRED, self.folder / "html", symlinks=True, dirs_exist_ok=True
            )
            shutil.rmtree(work / _RETIRED)

    def _make_room(self, name: str, ours: set[str], refuge: str) -> None:
        """Move aside whatever of the user's stands where a file must go."""
        target = self.folder / name
        in_the_way = [
            self.folder / part for part in Path(name).parents if (self.folder / part).is_file()
        ]
        if target.is_dir() or (target.exists() and name not in ours):
            in_the_way.append(target)
        for path in in_the_way:
            moved = self.folder / refuge / path.relative_to(self.folder)
            if not (self.folder / refuge).exists():
                print(
                    f"Moving files that are in the way to {self.folder / refuge}", file=sys.stderr
                )
            moved.parent.mkdir(parents=True, exist_ok=True)
            shutil.move(path, moved)

    def _published(self) -> set[str]:
        with suppress(OSError, KeyError, TypeError, ValueError):
            paths = map(Path, json.loads(self._manifest.read_text(encoding="utf-8"))["files"])
            return {p.as_posix() for p in paths if not p.is_absolute() and ".." not in p.parts}
        return set()

    def _note_published(self, names: set[str], whole: bool) -> None:
        content = {"format_version": FORMAT_VERSION, "whole": whole, "files": sorted(names)}
        write_atomically(self._manifest, to_json(content, indent=0))
