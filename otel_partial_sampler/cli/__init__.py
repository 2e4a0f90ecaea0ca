"""The `otel-partial` command: arguments and printing, no statistics.

Each subcommand is a module with `add_arguments(parser)` and `run(arguments)`, whose docstring is
its help. It imports the analysis inside `run`, so that a plain install can still parse and check.
"""

import argparse
import io
import os
import re
import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from typing import NoReturn

from .. import memory_cap, own_process
from ..errors import InputError, PolicyError
from ..extras import EXTRAS, naming_the_extra
from .output import complain, without_passwords

_COMMANDS: tuple[str, ...] = ("check", "estimate", "traces", "report", "simulate", "suggest")


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a narrow encoding must lose no row
    given = sys.argv[1:] if argv is None else argv
    # The other commands' modules would add a fifth to the time of the imports.
    named = [name for name in given[:1] if name in _COMMANDS]
    arguments = _parser(named or _COMMANDS).parse_args(given or ["--help"])
    is_analysis = argv is None and named != ["check"]
    command = partial(_run, arguments, tune=is_analysis)
    try:
        return memory_cap.supervised(command) if is_analysis and memory_cap.limit() else command()
    except Exception as error:
        if not memory_cap.ran_out(error):
            raise
    return _fail(memory_cap.message())  # Outside `except`, the traceback's memory is free.


def _run(arguments: argparse.Namespace, *, tune: bool) -> int:
    try:
        if tune:
            own_process.tune()
        with naming_the_extra():
            arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # A reader such as `head` has closed the pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        return 130
    except UnicodeEncodeError:
        # Python hands on an argument's stray bytes as halves of surrogate pairs.
        if not (stray := [word for word in sys.argv[1:] if re.search("[\udc80-\udcff]", word)]):
            raise
        return _fail(f"the argument '{stray[0]}' is not UTF-8: check the terminal's encoding")
    except (InputError, PolicyError, ModuleNotFoundError, OSError) as error:
        is_no_extra = isinstance(error, ModuleNotFoundError) and error.name not in EXTRAS
        if is_no_extra or memory_cap.ran_out(error):
            raise
        if isinstance(error, OSError) and error.filename:
            return _fail(f"{error.filename}: {error.strerror}")
        return _fail(str(error))
    return 0


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version  # slow to import

        print(version("otel-partial-sampler"))
        parser.exit()


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        super().error(without_passwords(message))


def _parser(commands: Sequence[str] = _COMMANDS) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="otel-partial",
        description="Try sampling policies, and estimate true counts from sampled spans.",
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for name in commands:
        command = import_module(f".{name}", __name__)
        description = command.__doc__ or ""
        subparser = subparsers.add_parser(
            name,
            help=description.partition("\n")[0].replace("%", "%%"),
            description=description,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    return parser


def _fail(message: str) -> int:
    complain("error", message)
    return 1
