"""Checks the size of the source's folders. `make lint` checks the imports between them."""

from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "otel_partial_sampler"
MOST_LOOSE_FILES = 12


def test_no_folder_has_more_than_12_loose_files():
    folders = [PACKAGE, *(path for path in PACKAGE.rglob("*") if path.is_dir())]
    counts = {
        str(folder.relative_to(PACKAGE.parent)): sum(
            path.is_file() and not path.name.startswith(".") for path in folder.iterdir()
        )
        for folder in folders
        if folder.name != "__pycache__"
    }
    assert {name: count for name, count in counts.items() if count > MOST_LOOSE_FILES} == {}
