"""Reads a policy from a string, a file or a URL, and notices when it changes."""

from .parsing import parse_file
from .sources import PolicySource, load

__all__ = ["PolicySource", "load", "parse_file"]
