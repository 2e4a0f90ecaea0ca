"""Try a policy on unsampled spans: what it would keep, and how accurate counts would be.

The spans go through the real sampler in time order, with one sampler for each service. The result
stands beside head sampling that keeps as many spans.

examples:
  otel-partial simulate capture.jsonl --policy limit=10/s,per=name
  otel-partial simulate capture.jsonl --policy 1/4 --policy-for cart cart.yaml
  otel-partial simulate capture.jsonl --policy policy.yaml --seed 1 --output sampled.jsonl
"""

import argparse
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from ..errors import InputError
from ..policy.language.model import Policy
from ..policy.language.values import quoted, suggestion
from ..policy.loading import load
from ..text import listed
from . import arguments as common
from . import files, output
from .progress import show_progress

_SERVICES_NAMED = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    common.add_input(parser)
    parser.add_argument("--policy", help="a policy file, or a string such as limit=100/s,per=name")
    parser.add_argument(
        "--policy-for",
        metavar=("SERVICE", "POLICY"),
        nargs=2,
        action="append",
        default=[],
        help="one service's own policy; may be repeated",
    )
    parser.add_argument("--seed", type=int, help="repeats a run; default: a new one each time")
    parser.add_argument(
        "-o", "--output", metavar="FILE", help="write the kept spans there, as OTLP JSON Lines"
    )
    parser.add_argument("--report", metavar="FILE", help="draw the comparison there, as HTML")
    parser.add_argument("--all", action="store_true", help="list every service, operation and edge")
    common.add_time_range(parser)
    common.add_format(parser)


def run(arguments: argparse.Namespace) -> None:
    from ..analysis.model.times import TimeRange
    from ..analysis.simulation.capture import open_capture
    from ..analysis.simulation.comparison import compare
    from ..analysis.simulation.output import write_spans
    from ..analysis.simulation.replay import replay
    from .comparison import print_simulation

    default = None if arguments.policy is None else load(arguments.policy)
    own: dict[str, Policy] = {}
    for service, policy in arguments.policy_for:
        if service in own:
            raise InputError(f"--policy-for names {quoted(service)} twice")
        own[service] = load(policy)
    if default is None and not own:
        raise InputError("give a policy, as in --policy limit=100/s,per=name")
    seed = secrets.randbelow(10**6) if arguments.seed is None else arguments.seed
    times = TimeRange.parse(arguments.since, arguments.until)
    _check_targets(arguments)

    with (
        show_progress() as progress,
        open_capture(
            arguments.paths, strict=arguments.strict, progress=progress, times=times
        ) as capture,
    ):
        replayed = replay(capture, _policies(capture.services, default, own), seed, progress)
        simulation = compare(capture, replayed)
        if arguments.output:
            with files.replacing(arguments.output) as file:
                write_spans(capture, replayed, file)
    if arguments.report is not None:
        from ..analysis.report.page import simulation_page  # its libraries take a while to load

        files.write_text(arguments.report, simulation_page(simulation, arguments.paths))

    if arguments.format == "json":
        output.print_json(asdict(simulation))
    else:
        print_simulation(simulation, everything=arguments.all, written_to=arguments.output)
    output.print_warnings(simulation.warnings)


def _check_targets(arguments: argparse.Namespace) -> None:
    policies = [policy for _, policy in arguments.policy_for]
    if arguments.policy:
        policies.append(arguments.policy)
    if arguments.output is not None:
        files.check_target(arguments.output, arguments.paths, policies)
    if arguments.report is not None:
        files.check_page_target(arguments.report, arguments.paths, policies)
        if Path(arguments.output or "").resolve() == Path(arguments.report).resolve():
            raise InputError("--output and --report name the same file")


def _policies(
    services: Sequence[str], default: Policy | None, own: Mapping[str, Policy]
) -> list[Policy]:
    for name in own:
        if name not in services:
            hint = suggestion(name, services) or f"; it has {_listed(services)}"
            raise InputError(f"--policy-for: the capture has no service {quoted(name)}{hint}")
    if default is not None:
        return [own.get(service, default) for service in services]
    if lacking := [service for service in services if service not in own]:
        raise InputError(f"no policy for {_listed(lacking)}: --policy gives one to all others")
    return [own[service] for service in services]


def _listed(services: Sequence[str]) -> str:
    return listed(sorted(services), _SERVICES_NAMED)
