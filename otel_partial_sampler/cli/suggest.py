"""Write a policy that spends a budget where it lowers the error most.

It reads spans, sampled or not, and writes one commented policy file for all their services. The
predicted result stands beside a plain fair share and head sampling: from a replay of unsampled
spans, or estimated from sampled ones. Without --output, the policy goes to standard output, with
that result as a comment. What you wrote in the output file stays, and counts against the budget.
With OTEL_PYTHON_PARTIAL_REDIS set in the services, its limits hold for any number of replicas.

examples:
  otel-partial suggest spans/ --since 15m --budget 200/s --output policy.yaml
  otel-partial suggest capture.jsonl --budget 1/16 --complete 1%
"""

import argparse
import io
import textwrap
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import asdict

from ..errors import InputError, PolicyError
from ..policy.language import values
from ..text import printable
from . import arguments as common
from . import files, output
from .progress import show_progress


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_input(parser)
    parser.add_argument(
        "--budget",
        required=True,
        help="the spans to keep in all services together, as 200/s, or as a share such as 1/16",
    )
    parser.add_argument(
        "--complete", metavar="SHARE", help="keep at least this share of the traces whole, as 1%%"
    )
    common.add_time_range(parser)
    common.add_assumed_probability(parser)
    parser.add_argument(
        "-o",
        "--output",
        metavar="FILE",
        help="write the policy there, keeping what you wrote in it",
    )
    common.add_format(parser)


def run(arguments: argparse.Namespace) -> None:
    from ..analysis.model.times import TimeRange
    from ..analysis.suggestion.own_parts import NO_PARTS, read_own_parts
    from ..analysis.suggestion.suggest import Budget, suggest
    from .comparison import print_suggestion

    is_limit = values.is_limit(arguments.budget)
    amount = _value("--budget", values.limit if is_limit else values.probability, arguments.budget)
    if not amount:
        raise InputError("--budget: with no spans at all, nothing can be estimated")
    complete = _value("--complete", values.probability, arguments.complete or "0")
    times = TimeRange.parse(arguments.since, arguments.until)
    path, own = arguments.output, NO_PARTS
    if path is not None:
        before = files.read_policy_target(path, arguments.paths)
        try:
            own = read_own_parts(before, path)
        except (InputError, PolicyError) as error:
            raise InputError(f"--output cannot be read, and is left alone: {error}") from None

    with show_progress() as progress:
        suggestion = suggest(
            arguments.paths,
            Budget(amount, is_share=not is_limit, complete=complete),
            times=times,
            assume_probability=arguments.assume_probability,
            strict=arguments.strict,
            progress=progress,
            own=own,
        )

    if path:
        if files.read_policy_target(path, ()) != before:
            raise InputError(f"{path}: someone changed this file during the fit; run it again")
        files.write_text(path, suggestion.policy_file)
    if arguments.format == "json":
        output.print_json(
            {key: value for key, value in asdict(suggestion).items() if key != "note"}
        )
    elif path:
        print_suggestion(suggestion)
        print(f"\nWrote {printable(path)}.", *textwrap.wrap(suggestion.note, 100), sep="\n")
    else:
        with redirect_stdout(io.StringIO()) as result:
            print_suggestion(suggestion)
        output.use_utf8()
        print(suggestion.policy_file)
        for line in result.getvalue().splitlines():
            print(f"# {line}".rstrip())
    output.print_warnings(suggestion.warnings)


def _value(flag: str, read: Callable[[str], float], text: str) -> float:
    try:
        return read(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
