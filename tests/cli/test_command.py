"""What all commands have in common: help, and the files and streams that they write."""

import os
import subprocess
import sys
from importlib.metadata import version

import pytest

from otel_partial_sampler.cli import _COMMANDS, files, main
from otel_partial_sampler.errors import InputError
from otel_partial_sampler.policy.loading import parse_file
from tests.support.captures import command, span, write

WRITERS = [("report",), ("simulate", "--policy", "1"), ("suggest", "--budget", "1")]


@pytest.fixture
def capture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write(tmp_path / "capture.jsonl", [span(n, 1, name="café ☕") for n in (1, 2)])


def process(*arguments, **options):
    code = "import sys, otel_partial_sampler.cli as cli; sys.exit(cli.main())"
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, **options)


@pytest.mark.parametrize("arguments", [[], ["--help"], *([name, "-h"] for name in _COMMANDS)])
def test_help(arguments, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(arguments)
    shown = capsys.readouterr().out
    assert all(name in shown for name in arguments[:-1] or _COMMANDS)


@pytest.mark.parametrize("writer", WRITERS)
def test_the_file_behind_standard_input_is_not_overwritten(writer, capture):
    before = capture.read_bytes()
    with capture.open() as stdin:
        done = process(*writer, "-", "-o", capture, stdin=stdin)
    assert (done.returncode, capture.read_bytes()) == (1, before)
    assert b"part of the input" in done.stderr


@pytest.mark.parametrize("given", [("--policy",), ("--policy-for", "web")])
@pytest.mark.parametrize("flag", ["-o", "--report"])
def test_a_policy_file_is_not_overwritten(given, flag, capture):
    policy = capture.with_name("policy.yaml")
    policy.write_text("limit: 5/s")
    assert command("simulate", capture, *given, policy, flag, policy)[0] == 1
    assert policy.read_text() == "limit: 5/s"


def test_a_forgotten_name_costs_no_spans(capture):
    other = write(capture.with_name("other.jsonl"), [span(3, 1)])
    before = other.read_bytes()
    assert "is no page" in command("report", "-o", other, capture)[2]
    assert other.read_bytes() == before


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("name", ["-", "out.gz"])
def test_names_that_promise_something_else_are_refused(writer, name, capture):
    assert command(*writer, capture, "-o", name)[0] == 1
    assert os.listdir() == ["capture.jsonl"]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(capture):
    def fill_the_disk():
        with files.replacing("capture.jsonl") as file:
            file.write(b"half")
            raise OSError(28, "No space left")

    before = capture.read_bytes()
    with pytest.raises(InputError, match=r"capture\.jsonl: No space left"):
        fill_the_disk()
    assert (capture.read_bytes(), os.listdir()) == (before, ["capture.jsonl"])


def test_a_file_keeps_its_mode_and_a_link_its_target(capture):
    capture.chmod(0o600)
    os.symlink(capture, "link")
    files.write_text("link", "new")
    assert (capture.read_text(), capture.stat().st_mode & 0o777) == ("new", 0o600)


def test_a_pipe_is_written_directly(capture):
    done = process("simulate", capture, "--policy", "1", "-o", "/dev/stdout")
    assert done.stdout.startswith(b'{"resourceSpans"')


def test_what_programs_read_is_utf8_under_a_legacy_code_page(capture):
    legacy = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    table = process("estimate", "spans", capture, "--by", "name", "--format", "csv", env=legacy)
    assert "café ☕" in table.stdout.decode()
    policy = process("suggest", capture, "--budget", "1", env=legacy).stdout
    assert parse_file(policy, "policy").rules[0].match.name == ("café ☕",)


def test_version():
    assert process("--version").stdout.decode() == version("otel-partial-sampler") + "\n"


@pytest.mark.parametrize(("argv", "loaded"), [("None", "[]"), ("sys.argv[1:]", "['pandas']")])
def test_only_the_command_s_own_process_goes_without_pandas(capture, argv, loaded):
    code = (
        f"import sys, otel_partial_sampler.cli as cli; cli.main({argv}); "
        "print([name for name in ('pandas', 'opentelemetry.trace') if name in sys.modules]); "
        "import pyarrow; pyarrow.array([1]).to_pandas()"
    )
    command = [sys.executable, "-c", code, "estimate", "spans", capture]
    assert subprocess.check_output(command, text=True).splitlines()[-1] == loaded
