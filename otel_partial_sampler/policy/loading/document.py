"""YAML or JSON text as plain data, with the line of every key."""

import json
import re
from contextlib import suppress
from typing import Any

import yaml

from ..language.schema import Place, SchemaError

# Aliases can repeat or contain themselves, so these bound a document with its aliases spelt out.
_MAX_NODES = 100_000
_MAX_CHARACTERS = 4 << 20
_MAX_DEPTH = 12
_TOO_MUCH = "this is nested or repeated far more than any policy"
_SPECIAL_IN_YAML = "[\x7f-\xa0\u2028\u2029\ufffe\uffff]"


class Document:
    """Scalars stay text, so `name: 1.10` and `name: no` mean what they say."""

    def __init__(self) -> None:
        self._lines: dict[Place, int] = {}
        self._nodes = self._characters = 0

    def parse(self, text: str) -> object:
        try:
            node = _compose(as_yaml(text))
        except yaml.MarkedYAMLError as error:
            self._lines[()] = error.problem_mark.line + 1 if error.problem_mark else 1
            hint = "; put a pattern with * in quotes" if "alias" in str(error) else ""
            raise SchemaError(f"not valid YAML or JSON: {error.problem}{hint}") from None
        except (yaml.YAMLError, RecursionError) as error:
            raise SchemaError(f"not valid YAML or JSON: {str(error).splitlines()[0]}") from None
        except SchemaError:
            raise
        except (OverflowError, ValueError):  # which one depends on the number, and on Python
            raise SchemaError("not valid YAML or JSON: a \\U escape names no character") from None
        if node is None:
            raise SchemaError("there is no policy in it")
        return self._convert(node, (), 0)

    def line_of(self, place: Place) -> int | None:
        while place and place not in self._lines:
            place = place[:-1]
        return self._lines.get(place)

    def _convert(self, node: yaml.Node, place: Place, depth: int) -> Any:
        if self._nodes > _MAX_NODES or self._characters > _MAX_CHARACTERS or depth > _MAX_DEPTH:
            raise SchemaError(_TOO_MUCH, place[:1])
        self._nodes += 1
        if isinstance(node, yaml.ScalarNode):
            return "" if node.tag.endswith(":null") else self._text(node)
        if isinstance(node, yaml.SequenceNode):
            return [self._child(v, v, (*place, i), depth) for i, v in enumerate(node.value)]

        mapping: dict[str, Any] = {}
        for key, value in node.value:
            for merged in reversed(_merged_by(key, value)):  # the first one named wins
                mapping |= self._convert(merged, place, depth + 1)
        own = set()
        for key, value in node.value:
            if not _merged_by(key, value):
                name = self._text(key) if isinstance(key, yaml.ScalarNode) else "?"
                mapping[name] = self._child(key, value, (*place, name), depth)
                if name in own:
                    raise SchemaError("this key is given twice", (*place, name))
                own.add(name)
        return mapping

    def _child(self, label: yaml.Node, node: yaml.Node, place: Place, depth: int) -> Any:
        self._lines[place] = label.start_mark.line + 1
        return self._convert(node, place, depth + 1)

    def _text(self, node: yaml.ScalarNode) -> str:
        """JSON escapes an emoji as two surrogates, which the YAML parser leaves apart."""
        text: str = node.value
        self._characters += len(text)
        if text.isascii():
            return text
        return text.encode("utf-16-le", "surrogatepass").decode("utf-16-le", "surrogatepass")


def _merged_by(key: yaml.Node, value: yaml.Node) -> list[yaml.Node]:
    """The mappings that `<<: *defaults` or `<<: [*a, *b]` brings in. Other keys bring none."""
    if key.value != "<<" or getattr(key, "style", None):
        return []
    nodes = value.value if isinstance(value, yaml.SequenceNode) else [value]
    return nodes if all(isinstance(node, yaml.MappingNode) for node in nodes) else []


def as_yaml(text: str) -> str:
    """Rewrites the few things that are valid in JSON and not in YAML, such as tabs."""
    if text.lstrip().startswith("{"):
        if re.search(_SPECIAL_IN_YAML, text):
            with suppress(ValueError, RecursionError):
                json.loads(text)  # if so, these characters are all within strings
                text = re.sub(_SPECIAL_IN_YAML, lambda c: f"\\u{ord(c[0]):04x}", text)
        text = text.replace("\t", " ")  # JSON may be indented with tabs, and YAML may not
    # Text that is pasted from a web page has no-break spaces in its indents and after its colons.
    return re.sub("(?m)^[- \xa0]+|:\xa0", lambda gap: gap[0].replace("\xa0", " "), text)


def _compose(text: str) -> yaml.Node | None:
    """libyaml is many times faster. PyYAML's own parser accepts more, and explains better."""
    if yaml.__with_libyaml__:
        with suppress(yaml.YAMLError, UnicodeError):
            return _Composer(yaml.CSafeLoader(text)).get_single_node()
    return _Composer(yaml.SafeLoader(text)).get_single_node()


class _Composer(yaml.composer.Composer, yaml.resolver.Resolver):
    """Gives up as soon as there are too many nodes, and cannot overflow the C stack."""

    def __init__(self, parser: Any) -> None:
        yaml.composer.Composer.__init__(self)
        yaml.resolver.Resolver.__init__(self)
        self.check_event, self.peek_event = parser.check_event, parser.peek_event
        self.get_event = parser.get_event
        self._nodes = 0

    def compose_node(self, parent: yaml.Node | None, index: Any) -> yaml.Node | None:
        is_key = parent is not None and index is None
        self._nodes += not is_key
        if self._nodes > _MAX_NODES + 1:
            raise SchemaError(f"a policy has at most {_MAX_NODES:,} values")
        return super().compose_node(parent, index)

    def resolve(self, kind: type, value: Any, implicit: Any) -> str:
        """Only null matters to us, and trying the other types' patterns is slow."""
        is_null = (
            kind is yaml.ScalarNode and implicit[0] and value in ("", "~", "null", "Null", "NULL")
        )
        return "tag:yaml.org,2002:" + ("null" if is_null else "str")
