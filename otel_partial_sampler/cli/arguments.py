"""Arguments that several commands share."""

import argparse


def add_input(parser: argparse.ArgumentParser, *, required: bool = True) -> None:
    """Adds `paths` and `strict`."""
    paths = parser.add_argument(
        "paths",
        metavar="PATH",
        nargs="+",
        help="span files, folders, globs, - for stdin, or a URL such as clickhouse://HOST/DATABASE",
    )
    paths.required = required  # With nargs="*", older Pythons refuse a path after an option.
    parser.add_argument(
        "--strict",
        action="store_true",
        help="refuse an input from which spans are known to be missing",
    )


def add_selection(parser: argparse.ArgumentParser) -> None:
    """Adds `where`, `since` and `until`."""
    add_conditions(parser, "--where", "only spans that meet this; if repeated, one span meets all")
    add_time_range(parser)


def add_time_range(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--since",
        metavar="TIME",
        help="only spans that start from then on, as 1h or 2026-03-01T12:00Z",
    )
    parser.add_argument("--until", metavar="TIME", help="only spans that start before then")


def add_conditions(parser: argparse.ArgumentParser, flag: str, help: str) -> None:
    parser.add_argument(flag, metavar="COND", action="append", default=[], help=help)


def add_assumed_probability(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--assume-probability",
        metavar="P",
        help="the probability of spans that carry no threshold, as 0.1, 1/8 or 10%%; "
        "it outranks their SampleRate",
    )


def add_format(parser: argparse.ArgumentParser, *more: str) -> None:
    parser.add_argument(
        "--format", choices=("table", "json", *more), default="table", help="default: table"
    )
