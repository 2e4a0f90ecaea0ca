"""The boosts that a service of the exact test may have, and the spans that each then raises."""

from typing import NamedTuple

CONDITIONS = {
    "error": ({"status": "error"}, lambda node: node.error),
    "slow": ({"slower_than": "2s"}, lambda node: node.seconds > 2),
    "exception": ({"exception": True}, lambda node: node.exception),
    "refused": ({"match": {"attributes": {"code": "42*"}}}, lambda node: node.code == 429),
    "failed work": (
        {"match": {"name": "work", "parent": "local"}, "status": "error"},
        lambda node: node.name == "work" and not node.is_server and node.error,
    ),
    "slow server": (
        {"match": {"kind": "server"}, "slower_than": "1s"},
        lambda node: node.is_server and node.seconds > 1,
    ),
}


class Boost(NamedTuple):
    condition: str
    keep: str
    exponent: int

    @property
    def policy(self):
        when, _ = CONDITIONS[self.condition]
        return {**when, "keep": self.keep, "probability": 2**-self.exponent}

    def is_earned_by(self, node):
        _, applies = CONDITIONS[self.condition]
        return applies(node)


def kept_with(node, tree, keep):
    if node.ruled_out:
        return []
    path = [above for above in node.local_path if not above.ruled_out]
    if keep == "path":
        return path
    return [other for other in tree if path[-1] in other.local_path and not other.ruled_out]


def every_boost(exponents, keeps=("path", "request")):
    return [Boost(c, keep, p) for c in CONDITIONS for keep in keeps for p in exponents]
