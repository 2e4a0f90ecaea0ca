"""The manual's pages, and the examples on them."""

import re
import sys
from pathlib import Path

from tests.support.processes import run

ROOT = Path(__file__).parents[2]
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [*MANUAL, ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md", ROOT / "benchmarks/README.md"]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


def shows(lines, printed):
    """Whether these lines are what was printed. A line of `...` stands for any lines."""
    pattern = "".join("(?:.*\n)*" if line == "..." else re.escape(line) + "\n" for line in lines)
    return bool(re.fullmatch(pattern, printed))


def write_sample_data(folder):
    run(sys.executable, ROOT / "examples" / "sample_data.py", folder)
    run(sys.executable, ROOT / "examples" / "load_chdb.py", "spans.jsonl", "shop.chdb", cwd=folder)
