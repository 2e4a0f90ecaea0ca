"""Validate a policy and explain it in plain words."""

import argparse

from ..text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "policy", metavar="POLICY", help="a file, a URL, or a string such as limit=100/s,per=name"
    )


def run(arguments: argparse.Namespace) -> None:
    from ..policy.checking.explain import explain
    from ..policy.loading import load

    lines = [line.split(": ", 1) for line in explain(load(arguments.policy))]
    width = max(len(label) for label, _ in lines)
    for label, text in lines:
        print(f"{label:{width}}  {printable(text)}")
