"""What a user wrote in a policy file, which a new fit keeps. All else in it came from `suggest`.

The comment above each generated rule or limit ends in a checksum of it, so one that was edited is
the user's. Files of 0.1.0 and 0.2.0 have the comments without checksums.

A file in JSON, on one line, or with `rules` in brackets is rewritten as plain YAML, and loses its
comments.
"""

import re
import textwrap
from contextlib import suppress
from math import isclose
from typing import Any, NamedTuple
from zlib import crc32

import yaml

from ...errors import InputError
from ...policy.language import values
from ...policy.language.implied import boosts_of
from ...policy.language.jaeger import is_strategy
from ...policy.language.model import DEFAULT_LIMIT, PER_SERVICE, Policy
from ...policy.language.schema import KEYS, bare_key, read_policy
from ...policy.language.short_form import read_pairs
from ...policy.loading.document import Document, as_yaml
from ...policy.loading.parsing import decoded, parse_file

_BLANK_LINES = r"(?: *\n)*"
_NO_CONTENT = r"(?: *(?:#.*)?\n)*"
# The header, the hint about failures, and the table that follows a policy on standard output.
_COMMENTS = (
    r"# One policy for all services\. It keeps (?:.*\n#)*?.*"
    r"(?:(?:divide|(?<=divide\n#)) them| replicas)\. *\n",
    r"# To keep failures too.*: *\n"
    r"(?:# boost: \[\{status: error,(?: keep: trace,)? limit: \S+\}\] *\n)?",
    r"# (?:Replayed|Read a sample of) (?:.*\n#)*? The fair share is .*\n(?:# All fig.*\n#.*\n)?",
)
_CHECKSUM = r"(?: \[(?P<checksum>[0-9a-f]{6})\])? *\n"
_DEFAULT = (
    rf"# (?:In each \w+, t|T)he names without a rule (?:.*\n#)*?.*spans?\)\.{_CHECKSUM}"
    r"(?P<body>limit: \S+ *\n)(?:per: name *\n)?"
)
_SHARED = rf"# With OTEL_PYTHON_PARTIAL_REDIS set, (?:.*\n#)*?.*\.{_CHECKSUM}(?P<body>shared: .*\n)"
_RULE = (
    rf" *# (?P<comment>.*?){_CHECKSUM}"
    rf"(?P<body>(?P<indent> *)- match: *\n(?:{_NO_CONTENT}(?P=indent) +[^#\s].*\n)+)"
)
_RULE_WITHOUT_CHECKSUM = (
    r"(?:.*: )?keeps (\S+) of (\S+)\n *- match: *\n(?: +(?:service:|caller:|kind:|name:|-).*\n)+"
    r" +probability: \W?([\d./]+)\W? *\n +limit: \S+ *\n"
)
_LIST_OF_RULES = rf"(?mi)^(?:#.*\n)*rules:.*\n(?P<items>(?:{_NO_CONTENT}(?:- | +[^#\s]).*\n)*)"


class OwnParts(NamedTuple):
    """The user's text, split where the generated default and rules go in, and what it means."""

    before: str = ""
    rules: str = ""
    """From `rules:` to the end of the user's last rule."""
    indent: str = "  "
    after: str = ""
    keys: frozenset[str] = frozenset()
    policy: Policy = Policy(limit=DEFAULT_LIMIT)

    @property
    def has_default(self) -> bool:
        """Whether the user has said what becomes of the spans without a rule."""
        return not self.keys.isdisjoint(("probability", "limit", "each"))

    @property
    def needs_top_level(self) -> bool:
        """Whether a generated `limit` would also cap `whole` or `unusual`, or join a preset.

        Unknown names then get their limit from a last rule for `*`.
        """
        return bool(self.policy.whole or self.policy.unusual or self.policy.preset)

    @property
    def pools_services(self) -> bool:
        """Whether the user's `shared` makes the default one limit for all services together."""
        return self.policy.shared not in (None, PER_SERVICE)

    @property
    def keep_spans(self) -> bool:
        """Whether the user's parts can keep spans, and so use some of the budget."""
        policy = self.policy
        return bool(self.has_default or policy.rules or policy.whole or boosts_of(policy))

    def around(self, default: str, rules: list[str]) -> str:
        """The text with these put in. Each rule is written as an item of an unindented list."""
        listed = (self.rules or "rules:" * bool(rules)).rstrip()
        for rule in rules:
            listed += "\n" if listed.endswith("rules:") else "\n\n"
            listed += textwrap.indent(rule, self.indent)
        pieces = (piece.strip("\n") for piece in (self.before, default, listed, self.after))
        return "\n\n".join(filter(str.strip, pieces)) + "\n"


NO_PARTS = OwnParts()


def checksum(text: str) -> str:
    """It ignores what a formatter changes: indents, line breaks and the kind of quotes."""
    essence = re.sub(r"""[\s"']""", "", text)
    return f"{crc32(essence.encode(errors='surrogatepass')) >> 8:06x}"


def read_own_parts(content: bytes, path: str) -> OwnParts:
    """Raises PolicyError or InputError for a file that is no policy of ours."""
    text = as_yaml(re.sub(r"\r\n?", "\n", decoded(content, path))) + "\n"
    if not re.fullmatch(_NO_CONTENT, text):
        parse_file(content, path)
        if is_strategy(Document().parse(text)):
            raise InputError(f"{path}: a Jaeger sampling strategy cannot take rules")
    for comment in _COMMENTS:
        text = re.sub(f"(?m)^{comment}{_BLANK_LINES}", "", text)
    for part in (_DEFAULT, _SHARED, _RULE):
        text = re.sub(
            f"(?m)^{part}{_BLANK_LINES}", lambda m: "" if _is_generated(m) else m[0], text
        )

    data = _data(text)
    own = _split(text)
    if not _can_insert(own, data):  # JSON, or a list in brackets. It loses its comments.
        own = _split(yaml.safe_dump(data, sort_keys=False))
    own = own._replace(keys=frozenset(data))
    # Such keys as `shared` are valid only beside a limit, which the fit will add.
    return own._replace(policy=read_policy(data if own.has_default else data | {"limit": 1}))


def _is_generated(part: re.Match[str]) -> bool:
    if part["checksum"]:
        return part["checksum"] == checksum(part["body"])
    if "comment" not in part.groupdict():
        return True
    if rule := re.fullmatch(_RULE_WITHOUT_CHECKSUM, f"{part['comment']}\n{part['body']}"):
        with suppress(ValueError):  # An edited probability no longer agrees with the comment.
            kept = values.limit(rule[2]) * values.probability(rule[3])
            return isclose(values.limit(rule[1]), kept, rel_tol=0.02, abs_tol=1e-5)
    return False


def _data(text: str) -> dict[str, Any]:
    """With the keys in their usual spelling, and `rules` as a list unless there are none."""
    data = {} if re.fullmatch(_NO_CONTENT, text) else Document().parse(text)
    if isinstance(data, str):
        data = read_pairs(data)
    if not isinstance(data, dict):
        data = {bare_key(data): data}
    found = {values.word(key, KEYS): value for key, value in data.items()}
    if rules := found.pop("rules", None):
        found["rules"] = rules if isinstance(rules, list) else [rules]
    return found


def _split(text: str) -> OwnParts:
    if not (rules := re.search(_LIST_OF_RULES, text)):
        return OwnParts(before=text)
    dash = re.search(r"(?m)^( *)-\s", rules["items"])
    return OwnParts(
        before=text[: rules.start()],
        rules=rules[0],
        indent=dash[1] if dash else "  ",
        after=text[rules.end() :],
    )


def _can_insert(own: OwnParts, data: dict[str, Any]) -> bool:
    """Whether a key and a rule can be put into the text, and change nothing else."""
    key = next(key for key in ("limit", "each", "probability", "") if key not in data)
    with suppress(ValueError):
        found = _data(own.around(f"{key}: 1" * bool(key), ["- last"]))
        found.pop(key, None)
        return found == data | {"rules": [*data.get("rules", ()), "last"]}
    return False
