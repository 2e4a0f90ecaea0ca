"""The manual's examples are run on the sample data, and what users look up must be in it."""

import ast
import contextlib
import dataclasses
import io
import re
import shlex
import shutil
import sys

import pytest

import otel_partial_sampler
from otel_partial_sampler import Boost, Match, Policy, Rule, analysis
from otel_partial_sampler.cli import main
from otel_partial_sampler.wire import draws, pts, serial
from tests.support.manual import MANUAL, PAGES, ROOT, blocks, shows, write_sample_data
from tests.support.processes import run

SOURCE = ROOT / "otel_partial_sampler"
TEXT = "\n".join(page.read_text("utf-8") for page in MANUAL)
RECIPES = ROOT / "docs/interoperability.md"  # tests/recipes runs its code, with vendors' packages


def name_of(page):
    return str(page.relative_to(ROOT))


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language) and page != RECIPES]
    return pytest.mark.parametrize("page", pages, ids=name_of)


@pytest.fixture(scope="module")
def sample_data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sample")
    write_sample_data(folder)
    return folder


@pytest.fixture
def folder(sample_data, tmp_path, monkeypatch):
    shutil.copytree(sample_data, tmp_path, symlinks=True, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pages_with("console")
def test_commands_print_what_is_shown(page, folder):
    transcript = "".join(blocks(page, "console"))
    for example in re.split(r"(?m)^\$ ", transcript)[1:]:
        command, *shown = example.rstrip().splitlines()
        program, *arguments = shlex.split(command)
        assert program == "otel-partial"
        with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(out):
            main(arguments)
        assert shows(shown, out.getvalue()), f"{command}\n{out.getvalue()}"


@pages_with("python")
def test_python_runs_without_complaint(page, folder):
    assert run(sys.executable, "-c", "\n".join(blocks(page, "python")), cwd=folder).stderr == ""


@pages_with("yaml")
def test_policies_are_valid(page, tmp_path, capsys):
    for policy in blocks(page, "yaml"):
        (tmp_path / "policy.yaml").write_text(policy)
        assert main(["check", str(tmp_path / "policy.yaml")]) == 0, capsys.readouterr().err


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]


def test_the_manual_stays_short():
    assert len(TEXT.split()) <= 15_000


def texts_of(node, constants):
    """Every text that an expression can give. What an f-string fills in is written `{}`."""
    match node:
        case ast.Constant(value=str(text)):
            return [text]
        case ast.JoinedStr(values=parts):
            return ["".join(p.value if isinstance(p, ast.Constant) else "{}" for p in parts)]
        case ast.Name(id=name) if name in constants:
            return texts_of(constants[name], constants)
        case ast.Dict(values=children):
            pass
        case _:
            children = ast.iter_child_nodes(node)
    return [text for child in children for text in texts_of(child, constants)]


def log_messages():
    for path in [*SOURCE.glob("sdk/**/*.py"), *SOURCE.glob("policy/**/*.py")]:
        module = ast.parse(path.read_text("utf-8"))
        assignments = [node for node in module.body if isinstance(node, ast.Assign)]
        constants = {ast.unparse(node.targets[0]): node.value for node in assignments}
        for node in ast.walk(module):
            if isinstance(node, ast.Call) and re.search(
                r"log(ger)?\.(warn|warning|info|error|exception|critical)$", ast.unparse(node.func)
            ):
                texts = texts_of(node.args[0], constants)
                yield from texts or [f"a message that is no constant, at {path}:{node.lineno}"]


def test_every_log_message_has_a_row_and_every_row_a_message():
    table = (ROOT / "docs/production.md").read_text("utf-8").partition("## Log messages")[2]
    first_cells = re.findall(r"(?m)^\| (`.*?`) \|", table)
    phrases = re.findall(r"`(.*?)`", " ".join(first_cells))
    messages = list(log_messages())
    without_row = [text for text in messages if not any(phrase in text for phrase in phrases)]
    assert not without_row, "\n".join(["docs/production.md has no row for:", *without_row])
    assert [phrase for phrase in phrases if not any(phrase in text for text in messages)] == []


def test_every_public_name_is_mentioned():
    source = "\n".join(path.read_text("utf-8") for path in SOURCE.rglob("*.py"))
    keys = [f.name for kind in (Policy, Rule, Boost, Match) for f in dataclasses.fields(kind)]
    variables = re.findall(r"OTEL_PYTHON_(?:PARTIAL_[A-Z_]+[A-Z]|ID_GENERATOR)", source)
    flags = re.findall(r'"(--[a-z-]+)"', source)
    attributes_and_metrics = re.findall(r'"(partial_sampler\.[a-z_.]+)"', source)
    grammars = pts.__doc__ + draws.__doc__
    wire_fields = [*re.findall(r"(?m)^    ([a-z]{1,3}) ", grammars), serial.MARKER.strip(";:")]
    code = " ".join(re.findall(r"(?s)```.*?```|`.*?`", TEXT))
    python_names = [*otel_partial_sampler.__all__, *analysis.__all__]
    kinds = keys, variables, flags, attributes_and_metrics, wire_fields, python_names
    assert all(kinds)
    missing = {n for names in kinds for n in names if not re.search(rf"(?<!\w){n}\b", code)}
    assert not missing, f"the manual does not mention {', '.join(sorted(missing))}"


def test_the_quoted_warnings_exist():
    page = (ROOT / "docs/estimating.md").read_text("utf-8")
    table = page.partition("## Warnings")[2].partition("\n## ")[0]
    _heading, *phrases = re.findall(r"(?m)^\| (.*?) \|", table)
    modules = [ast.parse(path.read_text("utf-8")) for path in SOURCE.glob("analysis/**/*.py")]
    texts = "\n".join(text for module in modules for text in texts_of(module, {}))
    assert phrases
    assert [phrase for phrase in phrases if phrase not in texts] == []
