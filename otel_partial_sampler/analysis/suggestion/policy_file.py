"""Writes a draft as a policy file that people can read and edit."""

import textwrap
from math import inf

import yaml

from ...policy.language.implied import boosts_of
from ...policy.language.model import PER_SERVICE
from ...text import counted
from ...wire.stamp import hash_of, label_of
from .drafting import Draft, DraftRule
from .own_parts import OwnParts, checksum
from .traffic import Traffic

_LOWEST_LIMIT, _HIGHEST_LIMIT = 1e-5, 1e12  # within what a policy may have


def policy_file(draft: Draft, budget: float, traffic: Traffic, own: OwnParts, note: str) -> str:
    """The budget is what the whole policy is to keep, and the note is about the user's parts."""
    started, spans = traffic.total / traffic.seconds, counted(len(traffic.start), "span")
    basis = (
        f"estimated from a sample of {spans}" if traffic.is_sample else f"in a capture of {spans}"
    )
    sum_of_limits = sum(rule.limit for rule in draft.rules)
    defaults = 1 if own.pools_services else len(traffic.services()[1])
    sum_of_limits += 0 if own.has_default else draft.limit * defaults
    header = _comment(
        f"One policy for all services. It keeps {per_second(budget)} of the "
        f"{per_second(started)} {basis}, where they lower the error of the operations' and "
        f"the edges' counts most. {note}{' ' * bool(note)}The next fit replaces the parts that "
        "have a checksum in brackets, unless you have edited them, and keeps all that you add. "
        "The generated limits let those spans' bursts pass. However their services' traffic grows "
        f"or changes, they hold {'their own spans' if own.keep_spans else 'the total'} to "
        f"{per_second(sum_of_limits)}. With Redis, that is so for any number of replicas."
    )
    # A * in a service's name may match other services too, whose own rules must come first.
    rules = [_rule(rule) for rule in sorted(draft.rules, key=lambda rule: "*" in rule.service)]
    settings, limit = [], f"limit: {per_second(draft.limit)}"
    if own.needs_top_level and not own.has_default:
        lines = ["- match:", '    name: "*"', f"  {limit}", "  per: name"]
        rules.append(
            _with_checksum("# The names without a rule, such as new ones, share this limit.", lines)
        )
    elif not own.has_default:
        comment = _comment(
            f"{'The' if own.pools_services else 'In each service, the'} names without a rule "
            "share this limit: new ones, and those "
            "that were too rare or too long for a rule, or had a * in them "
            f"({counted(round(draft.without_rule), 'span')})."
        )
        settings.append(_with_checksum(comment, [limit]) + "\nper: name" * ("per" not in own.keys))
    if "shared" not in own.keys and (rules or not own.has_default):
        comment = _comment(
            "With OTEL_PYTHON_PARTIAL_REDIS set, all processes of a service share each limit. "
            "Without Redis, each process has the whole limit."
        )
        settings.append(_with_checksum(comment, [f"shared: {PER_SERVICE}"]))
    if not boosts_of(own.policy):
        boost = boost_for_failures(budget)
        settings.append(f"# To keep failures too, with a limit that counts traces:\n# {boost}")
    return f"{header}\n\n" + own.around("\n\n".join(settings), rules)


def boost_for_failures(budget: float) -> str:
    return f"boost: [{{status: error, keep: trace, limit: {per_second(budget / 10)}}}]"


def per_second(spans: float) -> str:
    """As a policy spells a limit, to three digits."""
    spans = min(max(spans, _LOWEST_LIMIT), _HIGHEST_LIMIT)
    number, unit = (spans, "s") if spans >= 1 else (spans * 60, "min")
    return f"{float(f'{number:.3g}'):.13g}/{unit}"


def _rule(rule: DraftRule) -> str:
    lines = ["- match:", f"    service: {_quoted(rule.service)}"]
    if rule.caller:
        lines.append(f"    caller: {_quoted(_caller(rule.caller))}")
    if len(rule.names) == 1:
        lines.append(f"    name: {_quoted(rule.names[0])}")
    else:
        lines += ["    name:", *(f"      - {_quoted(name)}" for name in rule.names)]
    lines += [f"  probability: {_fraction(rule.probability)}", f"  limit: {per_second(rule.limit)}"]
    kept = per_second(rule.traffic * rule.probability)
    return _with_checksum(f"# keeps {kept} of {per_second(rule.traffic)}", lines)


def _with_checksum(comment: str, lines: list[str]) -> str:
    body = "\n".join(lines)
    return f"{comment} [{checksum(body)}]\n{body}"


def _fraction(probability: float) -> str:
    one_in = 1 / probability
    return "1" if one_in == 1 else f"1/{one_in:.0f}" if one_in % 1 == 0 else f"1/{one_in:.4g}"


def _caller(name: str) -> str:
    """A rule reads `*` as any caller, so such a name goes by its hash."""
    return label_of(hash_of(name)) if "*" in name else name


def _quoted(text: str) -> str:
    """On one line, with nothing in it that YAML, an editor or a terminal would act on."""
    dumped = yaml.safe_dump(text, default_style='"', allow_unicode=text.isprintable(), width=inf)
    return dumped.rstrip("\n")


def _comment(text: str) -> str:
    return textwrap.fill(text, 88, initial_indent="# ", subsequent_indent="# ")
