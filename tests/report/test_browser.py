"""Both pages in headless Chromium. `visit` fails a test on any console message or request."""

import random
import re

import pytest

from otel_partial_sampler.analysis import estimate
from tests.support.captures import command, random_traces, simulate, span, write

HOSTILE = "</script><img src=x onerror=alert(1)>"
ODD = '"></title></svg>{{ 7 * 7 }} $x^$ &amp; #000001'
POLICY = {"probability": "1/2", "rules": [{"match": {"name": "a"}, "probability": "1/8"}]}
POLICY["rules"] += [{"match": {"name": "<*"}, "probability": 1}]
POLICY["rules"] += [{"match": {"name": "never"}, "probability": 0}]
PAGES = ("report.html", "simulation.html")


def traffic():
    yield from random_traces(200)
    for trace in range(1001, 1021):
        yield span(trace, 1, 0, HOSTILE, HOSTILE, start=trace - 1000)
        yield span(trace, 2, 1, ODD, "x" * 300 + "\u202e", start=trace - 1000)
        yield span(trace, 3, 2, ODD, "never", start=trace - 1000)
    yield span(2000, 2, 1, HOSTILE, "<orphan>")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    capture, sampled = write(folder / "<img src=y>.jsonl", traffic()), folder / "sampled.jsonl"
    simulate(capture, POLICY, "--output", sampled, "--report", folder / "simulation.html")
    assert command("report", sampled, "-o", folder / "report.html")[0] == 0
    return folder


def cells(page, table):
    rows = page.locator(f"#{table} tbody tr")
    return rows.evaluate_all("rows => rows.map(row => [...row.cells].map(c => c.textContent))")


def column(page, table, place):
    return [row[place] for row in cells(page, table)]


def leading_numbers(texts):
    return [float(re.match(r"[\d,.]+", text)[0].replace(",", "")) for text in texts]


def spelled(row):
    interval = f"{row.low:,.0f} to {row.high:,.0f}" if row.low < row.high else "exact"
    return [f"{row.sampled:,}", f"{row.estimate:,.0f} {interval}"]


def overflows(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")


@pytest.mark.parametrize("name", PAGES)
def test_names_show_as_text_in_tables_and_tooltips(name, folder, visit):
    page = visit(folder / name)
    assert page.locator("img").count() == 0
    assert page.locator("script").count() == 1
    assert page.locator("#operations td").get_by_text(HOSTILE, exact=True).first.is_visible()
    names = [row[:2] for row in cells(page, "operations")]
    assert any(service == HOSTILE and name.startswith(HOSTILE) for service, name in names)
    assert any(service == ODD and "x\\u202e" in name for service, name in names)
    tooltips = page.locator("svg title").all_text_contents()
    assert any(text.startswith(f"{HOSTILE} → {ODD}") for text in tooltips)


@pytest.mark.parametrize("name", PAGES)
def test_a_page_could_not_load_a_file_or_run_another_script(name, folder, visit):
    (folder / "dot.svg").write_text('<svg xmlns="http://www.w3.org/2000/svg"/>')
    (folder / "control.html").write_text("<p>No policy</p>")
    attempt = """async () => {
        const script = Object.assign(document.createElement("script"), {text: "self.ran = true"});
        document.body.append(script);
        const image = Object.assign(new Image(), {src: "dot.svg"});
        return [await image.decode().then(() => true, () => false), Boolean(self.ran)];
    }"""
    assert visit(folder / "control.html", watched=False).evaluate(attempt) == [True, True]
    assert visit(folder / name, watched=False).evaluate(attempt) == [False, False]


@pytest.mark.parametrize("name", PAGES)
def test_columns_sort_by_mouse_and_by_keyboard(name, folder, visit):
    page = visit(folder / name)
    table = page.locator("#operations")
    kept = table.locator("th").all_text_contents().index("Kept")
    numbers = leading_numbers(column(page, "operations", kept))
    assert sorted(numbers, reverse=True) != numbers
    assert sorted(numbers) != sorted(numbers, key=str)

    table.get_by_role("button", name="Kept").click()
    assert leading_numbers(column(page, "operations", kept)) == sorted(numbers, reverse=True)
    page.keyboard.press("Enter")
    assert leading_numbers(column(page, "operations", kept)) == sorted(numbers)
    assert table.locator("[aria-sort=ascending]").all_text_contents() == ["Kept"]

    table.get_by_role("searchbox").focus()
    page.keyboard.press("Tab")
    page.keyboard.press("Space")
    assert column(page, "operations", 0)[-9:] == ["cart"] * 3 + ["stock"] * 3 + ["web"] * 3
    assert table.locator("[aria-sort]").all_text_contents() == ["Service"]


def test_rows_without_an_error_sort_last_in_either_order(folder, visit):
    page = visit(folder / "simulation.html")
    for _ in range(2):
        page.locator("#operations").get_by_role("button", name="Error", exact=True).click()
        last = cells(page, "operations")[-1]
        assert last[1:] == ["never", "20 estimates give 0", "0", "n/a", "n/a", "n/a", "loses"]


def test_the_report_shows_what_estimate_gives(folder, visit):
    page, sampled = visit(folder / "report.html"), folder / "sampled.jsonl"
    spans = estimate("spans", sampled, by="service,name").rows
    shown = cells(page, "operations")
    assert [row[2:4] for row in shown] == [spelled(row) for row in spans]
    marks = [row[1].endswith(" few traces") for row in shown]
    assert marks == [row.few_traces for row in spans]
    assert set(marks) == {True, False}

    where = [f"{key}={value}" for key, value in spans[0].group.items()]
    rows = estimate("spans", sampled, where=where, share="status=error").rows
    rows += estimate("duration", sampled, where=where).rows[2:]
    expected = [row.estimate * unit for row, unit in zip(rows, (100, 1e3, 1e3, 1e3), strict=True)]
    assert leading_numbers(shown[0][4:]) == pytest.approx(expected, rel=0.005)

    calls = estimate("calls", sampled)
    assert [row[2:] for row in cells(page, "calls")] == [spelled(row) for row in calls.rows]
    labels = page.locator("#graph .edge text").all_text_contents()
    assert leading_numbers(labels) == [row.estimate for row in calls.rows]
    buckets = page.locator(".chart:visible .bucket title").all_text_contents()
    expected = [row.estimate for row in estimate("spans", sampled, every="1s").rows]
    assert leading_numbers(text.split(": ")[1] for text in buckets) == expected

    assert any(HOSTILE in warning for warning in calls.warnings)
    assert page.locator("#warnings li").all_inner_texts() == calls.warnings
    assert (
        page.locator("#warnings").bounding_box()["y"] < page.locator("#totals").bounding_box()["y"]
    )


def test_the_simulation_page_shows_the_gains_and_losses_that_the_command_prints(tmp_path, visit):
    capture, report = write(tmp_path / "capture.jsonl", traffic()), tmp_path / "page.html"
    policy = '{"probability": 0.5, "rules": [{"match": {"name": "a"}, "probability": 0.125}]}'
    _, out, _ = command("simulate", capture, "--policy", policy, "--seed", 1, "--report", report)
    page = visit(report)
    for noun in ("operation", "edge"):
        total, gains, losses = map(int, re.search(rf"(\d+) {noun}s, (\d+) .* (\d+) ", out).groups())
        assert losses
        score = page.locator(f"#{noun}-errors .verdict").all_text_contents()
        assert leading_numbers(score) == [gains, total - gains - losses, losses]
        assert page.locator(f"#{noun}-errors .dots use").count() == total
        assert column(page, f"{noun}s", -1).count("loses") == losses

    whole = page.locator(".figure", has_text="Traces whole")
    printed = re.search(r"traces whole +(\S+) +(\S+)", out).groups()
    assert tuple(whole.locator("b").all_text_contents()) == printed
    assert whole.locator(".verdict").text_content() == "loses"


@pytest.mark.parametrize("name", PAGES)
def test_a_page_fits_a_narrow_window_and_its_charts_follow_the_theme(name, folder, visit):
    page = visit(folder / name, viewport={"width": 380, "height": 700})
    assert not overflows(page)
    label = page.locator(".chart:visible text").first
    assert label.bounding_box()["height"] > 10

    def brightness(element, part):
        colour = element.evaluate("(element, part) => getComputedStyle(element)[part]", part)
        return sum(map(int, re.findall(r"\d+", colour))) / 3

    for scheme, sign in (("light", -1), ("dark", 1)):
        page.emulate_media(color_scheme=scheme)
        card = brightness(page.locator("#operations"), "backgroundColor")
        assert sign * (brightness(label, "fill") - card) > 120


def test_200_services_give_a_small_graph_and_whole_tables(tmp_path, visit):
    draw = random.Random(1)
    spans = [
        span(trace, 1 + hop, hop, f"service-{service}", f"work {trace}")
        for trace in range(1, 1001)
        for hop, service in enumerate((draw.randrange(200), trace % 200))
    ]
    operations = len({(service, fields["name"]) for service, fields in spans})
    command("report", write(tmp_path / "spans.jsonl", spans), "-o", tmp_path / "report.html")
    page = visit(tmp_path / "report.html")
    assert not overflows(page)
    drawn = page.locator("#graph .node").count()
    assert 20 < drawn <= 30
    assert f"{drawn} of 200 services" in page.locator("#graph").inner_text()

    table = page.locator("#operations")
    assert table.locator("[role=status]").inner_text() == f"25 of {operations:,}"
    table.locator("input").fill("999 SERVICE-199")
    assert [row[:2] for row in cells(page, "operations")] == [["service-199", "work 999"]]
    page.locator("#services .status button").click()
    assert len(cells(page, "services")) == 200


def test_tables_are_whole_without_scripts(folder, visit):
    page = visit(folder / "report.html", java_script_enabled=False)
    operations = estimate("spans", folder / "sampled.jsonl", by="service,name").rows
    assert page.locator("#operations tbody tr:visible").count() == len(operations)
