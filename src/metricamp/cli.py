"""The ``metricamp`` command."""

import argparse
import io
import re
import sys
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path

from metricamp.files import command as recover
from metricamp.paper._runs.context import BuildError, UsageError


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may have no μ
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = _parser()
    words = _shield_negative_values(sys.argv[1:] if argv is None else argv)
    arguments, rest = parser.parse_known_args(words)
    if arguments.run is _reproduce and not any(word.startswith("-") for word in rest):
        arguments.names = [*arguments.names, *rest]  # names on both sides of an option
    elif rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    try:
        return arguments.run(arguments)
    except KeyboardInterrupt:
        resume = " Run the same command again to resume." if arguments.run is _reproduce else ""
        print(f"\nInterrupted.{resume}", file=sys.stderr)
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="metricamp", description="Compressed sensing under the error metric that you choose."
    )
    parser.add_argument("--version", action="version", version=metadata.version("metricamp"))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    command = commands.add_parser(
        "reproduce",
        help="compute the paper's figures, check its claims and build the book",
        description="Compute the paper's figures, check its claims and build the book.",
        epilog="Exits 1 if a claim or a notebook fails, 2 for bad usage, and otherwise 0.",
        allow_abbrev=False,
    )
    command.set_defaults(run=_reproduce)
    add = command.add_argument
    add(
        "names",
        nargs="*",
        metavar="NOTEBOOK",
        help="build only these notebooks, such as figure3, and a report of their claims",
    )
    add(
        "--out", type=Path, default="_build", metavar="DIR", help="where to write (default: _build)"
    )
    add("--quick", action="store_true", help="a small run, not at the paper's scale")
    add(
        "-p",
        nargs=2,
        action="append",
        default=[],
        dest="overrides",
        metavar=("NAME", "VALUE"),
        help="set a parameter in every notebook that has it, or in one with NOTEBOOK.NAME; "
        "write a list as 0.2,0.3",
    )
    add("--jobs", type=_count, metavar="N", help="local processes (default: one for each core)")
    add("--scheduler", type=_address, metavar="ADDRESS", help="run the trials on this Dask cluster")
    add("--fresh", action="store_true", help="compute every trial again, even if it is stored")
    add(
        "--repository",
        metavar="URL[@REVISION]",
        help="link the pages to this public repository, and the notebooks to Binder and Colab "
        "(default: the one that GitHub's CI names, or else none)",
    )

    command = commands.add_parser("recover", help="estimate a sparse signal from your own files")
    command.set_defaults(run=recover.run)
    recover.add_arguments(command)
    return parser


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, not {text!r}")
    return int(text)


def _address(text: str) -> str:
    if not re.fullmatch(r"(\w+://)?\S+:\d{1,5}", text):
        raise argparse.ArgumentTypeError(f"expected an address like tcp://HOST:8786, not {text!r}")
    return text


def _shield_negative_values(argv: Sequence[str]) -> list[str]:
    """Put a space before a value such as ``-1e-3``, which argparse would take for an option."""
    return [
        f" {word}"
        if index > 1 and argv[index - 2] == "-p" and re.match(r"-([\d.]|inf)", word)
        else word
        for index, word in enumerate(argv)
    ]


def _reproduce(arguments: argparse.Namespace) -> int:
    try:
        from metricamp.paper._publish.build import destination, reproduce

        report = reproduce(
            arguments.out,
            names=arguments.names,
            quick=arguments.quick,
            overrides=[(name, value.removeprefix(" ")) for name, value in arguments.overrides],
            jobs=arguments.jobs,
            scheduler=arguments.scheduler,
            fresh=arguments.fresh,
            repository=arguments.repository,
        )
    except ModuleNotFoundError as error:
        extras = "[book]" if arguments.scheduler is None else "[book,cluster]"
        install = f'pip install ".{extras}" in a clone of metricamp'
        return _fail(f"this command needs the extra metricamp{extras} ({error}): {install}", 2)
    except UsageError as error:
        return _fail(str(error), 2)
    except (BuildError, OSError) as error:
        return _fail(f"{error}\nNo new book was written. Finished trials are kept.", 1)

    for claim in report["claims"]:
        if claim["verdict"] == "fails":
            print(f"FAILS {claim['id']}: {claim['statement']}")
    verdicts, trials = report["verdicts"], report["trials"]
    print(f"Scale: {report['scale']}")
    print(f"Claims: {', '.join(f'{name} {count}' for name, count in verdicts.items())}")
    print(
        f"Trials: {trials['total']}, reused {trials['reused']}, unconverged {trials['unconverged']}"
    )
    print(f"Book: {destination(arguments.out, arguments.names) / 'html' / 'index.html'}")
    return 1 if verdicts["fails"] else 0


def _fail(message: str, code: int) -> int:
    print(f"metricamp reproduce: error: {message}", file=sys.stderr)
    return code
