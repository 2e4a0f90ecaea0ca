"""Loads the package as it was at an earlier commit, beside the one in the working tree."""

import importlib.util
import subprocess
import sys
from pathlib import Path

NAME, CHECKOUT = "otel_partial_sampler", Path(__file__).parents[1]


def package_at(commit, folder):
    """Unpacks it into the folder, and imports it as `earlier`."""
    archive = subprocess.check_output(["git", "-C", CHECKOUT, "archive", commit, NAME])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    spec = importlib.util.spec_from_file_location("earlier", Path(folder, NAME, "__init__.py"))
    package = sys.modules["earlier"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    return package
