"""Makes the README's picture from the report on the sample incident: make picture

It needs Chromium on the path. The upper part is the page as it opens, and the lower part what a
click on the first endpoint shows.
"""

import contextlib
import io
import shutil
import sys
import tempfile
from pathlib import Path

import sample_data
from PIL import Image
from playwright.sync_api import Page, sync_playwright

from otel_partial_sampler.cli import main as otel_partial

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "report.png"
WIDTH = 1200


def part(page: Page, first: str, last: str) -> Image.Image:
    """From the top of one element to the bottom of another."""
    top, bottom = (page.locator(each).first.bounding_box() for each in (first, last))
    y, end = top["y"] - 8, bottom["y"] + bottom["height"] + 12
    clip = {"x": 0, "y": y, "width": WIDTH, "height": end - y}
    return Image.open(io.BytesIO(page.screenshot(clip=clip)))


def main() -> None:
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        sys.exit("there is no chromium on the path")
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        report = Path(folder, "report.html")
        with contextlib.redirect_stdout(io.StringIO()):
            sample_data.main(Path(folder))
            otel_partial(["report", str(Path(folder, "incident.jsonl")), "-o", str(report)])
        browser = playwright.chromium.launch(
            executable_path=chromium, args=["--disable-gpu", "--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": WIDTH, "height": 2400}, device_scale_factor=1.5)
        page.goto(report.as_uri())
        upper = part(page, "#endpoints", "#endpoints")
        page.locator("#endpoints td.name a").first.click()
        page.mouse.move(0, 0)
        lower = part(page, ":target nav", ":target .example")
    picture = Image.new("RGB", (upper.width, upper.height + lower.height))
    picture.paste(upper)
    picture.paste(lower, (0, upper.height))
    picture.save(PICTURE, optimize=True)
    print(f"Wrote {PICTURE}.")


if __name__ == "__main__":
    main()
