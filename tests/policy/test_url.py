import os
import socket
import sys
import threading
import time

import pytest

from otel_partial_sampler import PartialSampler, PolicyError
from otel_partial_sampler.cli import main
from otel_partial_sampler.policy.loading import download, load
from otel_partial_sampler.policy.loading.remote import RemotePolicy
from otel_partial_sampler.sdk.entry_points import from_variable
from tests.support.policy_server import policy_server, reply
from tests.support.processes import run, wait_until
from tests.support.sdk import Service, entries, weight

HEADER, INTERVAL = "OTEL_PYTHON_PARTIAL_POLICY_HEADER", "OTEL_PYTHON_PARTIAL_POLICY_INTERVAL"
SHARED = "OTEL_PYTHON_PARTIAL_POLICY_SHARED"


@pytest.fixture(autouse=True)
def eager_and_direct(monkeypatch):
    monkeypatch.setenv(INTERVAL, "10ms")
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


@pytest.fixture
def server():
    with policy_server(reply("probability: 1/4")) as server:
        yield server


@pytest.fixture
def service(server):
    service = Service(1, index=9)
    yield service
    service.sampler.update(1)  # stops the polls before the server goes


def weight_in(service):
    return weight(entries(service.start()))


def more_polls(server):
    seen = len(server.requests)
    wait_until(lambda: len(server.requests) > seen + 2)


def test_nothing_waits_for_the_first_answer(server, caplog):
    may_answer = threading.Event()
    server.answer = lambda request: may_answer.wait() and reply("1/4")(request)
    service = Service(from_variable(server.url), index=9)
    wait_until(lambda: server.requests)
    assert service.sampler.get_description() == PartialSampler("100/s").get_description()
    assert weight_in(service) == 1
    may_answer.set()
    wait_until(lambda: "1 in 4" in service.sampler.get_description())
    service.sampler.update(1)
    assert not caplog.messages


def endless(start, piece, pause=0.0):
    def answer(request):
        request.wfile.write(start)
        while True:
            request.wfile.write(piece)
            time.sleep(pause)

    return answer


OK = b"HTTP/1.1 200 OK\r\n"
SLOW = {
    "silent": lambda request: request.rfile.read(1),
    "dripping headers": endless(OK, b"x", 0.02),
    "dripping body": endless(OK + b"\r\n1/2", b" ", 0.02),
}
BAD = {
    **{name: (answer, "no whole answer within") for name, answer in SLOW.items()},
    "hangs up": (lambda request: None, "cut off"),
    "not HTTP": (lambda request: request.wfile.write(b"SSH-2.0\r\n"), "not valid HTTP"),
    "failing": (reply("1/2", 503), "HTTP 503 Service Unavailable"),
    "cut off": (reply("probability: 1/1", Content_Length=17), "cut off"),
    "huge": (endless(OK + b"\r\n", b"#" * 65536), "more than 1,048,576 bytes"),
    "endless trailers": (
        endless(OK + b"Transfer-Encoding: chunked\r\n\r\n0\r\n", b"a: " + b"b" * 60000 + b"\r\n"),
        "cannot fetch",
    ),
    "circular": (reply(status=302, Location="/policy"), "redirects too often"),
    "to a file": (reply(status=302, Location="file:///policy.yaml"), "not https"),
    "a page": (reply("<html>\n<p>Sign in</p>"), "is not a probability"),
    "empty": (reply(""), "no policy in it"),
    "no keys": (reply("{}"), "no policy in it"),
    "ever new noise": (lambda request: reply(b"\xff\xff" + os.urandom(99))(request), "/policy"),
}


@pytest.mark.parametrize("fault", BAD)
def test_a_bad_server_changes_nothing_but_one_log_line(server, service, fault, caplog, monkeypatch):
    service.sampler.update(server.url)
    wait_until(lambda: weight_in(service) == 4)
    server.answer, cause = BAD[fault]
    with monkeypatch.context() as patch:
        if fault in SLOW:
            patch.setattr(download, "_TIMEOUT", 0.2)
        wait_until(lambda: caplog.messages)
        more_polls(server)
    assert weight_in(service) == 4

    server.answer = reply("1/8")
    wait_until(lambda: weight_in(service) == 8)
    (message,) = caplog.messages
    assert message.startswith(f"The last good policy stays in force. {server.url}")
    assert cause in message


def test_a_dead_server_is_reported_once_and_asked_ever_less_often(monkeypatch):
    monkeypatch.delenv(INTERVAL)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        remote = RemotePolicy(f"http://127.0.0.1:{deaf.getsockname()[1]}/")
        assert remote.pause() == 0
        with pytest.raises(PolicyError, match="refused"):
            remote.fetch()
        assert remote.pause() <= 1.2
        assert [remote.fetch() for _ in range(9)] == [None] * 9
    pauses = [remote.pause() for _ in range(100)]
    assert 15 < min(pauses) < max(pauses) - 5 < 31


def test_a_second_outage_is_reported_too(server):
    remote = RemotePolicy(server.url)
    for _ in range(2):
        server.answer = reply("1/4")
        remote.fetch()
        server.answer = reply(status=500)
        with pytest.raises(PolicyError):
            remote.fetch()


PAST, FUTURE = "Mon, 01 Jan 2024 00:00:00 GMT", "Fri, 01 Jan 2100 00:00:00 GMT"


@pytest.mark.parametrize(
    ("validator", "condition"),
    [
        ({"ETag": '"1"', "Last_Modified": PAST}, {"If-None-Match": '"1"'}),
        ({"Last_Modified": PAST}, {"If-Modified-Since": PAST}),
        ({"Last_Modified": FUTURE}, {}),
        ({"Last_Modified": "lately"}, {}),
    ],
)
def test_requests_are_conditional(server, validator, condition):
    server.answer = reply("1/4", **validator)
    remote = RemotePolicy(server.url)
    assert remote.fetch() == load("1/4")
    if condition:
        server.answer = reply(status=304)
    assert remote.fetch() is None
    sent = server.requests[-1].headers.items()
    assert {name: value for name, value in sent if name.startswith("If-")} == condition


@pytest.mark.parametrize("header", ["X-Key: open sesame", "X-Key=open%20sesame"])
def test_credentials_do_not_follow_a_redirect_to_another_server(server, monkeypatch, header):
    def redirect(request):
        reply(status=307, Location=server.url if request.path == "/moved" else "/moved")(request)

    monkeypatch.setenv(HEADER, header)
    with policy_server(redirect) as first:
        assert load(first.url.replace("//", "//me:p%40ss@")) == load("1/4")
    requests = (*first.requests, *server.requests)
    sent = [(request.headers["X-Key"], request.headers["Authorization"]) for request in requests]
    assert sent == [("open sesame", "Basic bWU6cEBzcw==")] * 2 + [(None, None)]


@pytest.mark.parametrize(
    "answer",
    [
        reply(status=403),
        lambda request: reply(request.headers["X-Key"])(request),
        lambda request: reply(request.path)(request),
        lambda request: request.wfile.write(request.path.encode()),
    ],
    ids=["refusal", "echo of the header", "echo of the query", "echo as status"],
)
def test_errors_hold_no_credentials(server, monkeypatch, answer):
    monkeypatch.setenv(HEADER, "X-Key: secret-1")
    server.answer = answer
    with pytest.raises(PolicyError) as raised:
        load(server.url.replace("//", "//me:secret-2@") + "?token=secret-3")
    assert str(raised.value).startswith(server.url)
    assert "secret" not in str(raised.value)


@pytest.mark.parametrize(
    ("url", "variables", "cause"),
    [
        ("http://me:secret/x@127.0.0.1/", {}, "percent-encode"),
        ("htps://me:secret@127.0.0.1/", {}, "needs http:// or https://"),
        ("https:/me:secret@127.0.0.1/", {}, "a host"),
        ("http://a..invalid/", {}, "a host"),
        ("http:///policy", {}, "a host"),
        (None, {HEADER: "Bearer secret"}, "takes one header"),
        (None, {HEADER: "X-Key=secret%0D%0AOther: 1"}, "takes one header"),
        (None, {INTERVAL: "30"}, "not a duration"),
    ],
)
def test_bad_settings_fail_at_set_up(server, monkeypatch, caplog, url, variables, cause):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(PolicyError, match=cause):
        PartialSampler(url or server.url)
    from_variable(url or server.url)
    (message,) = caplog.messages
    assert cause in message
    assert "secret" not in message


def test_a_proxy_from_the_environment_is_used_unless_it_is_bypassed(server, monkeypatch):
    with policy_server(reply("1/2")) as proxy:
        monkeypatch.setenv("http_proxy", proxy.url)
        assert load(server.url) == load("1/2")
        assert proxy.requests[0].path == server.url
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        assert load(server.url) == load("1/4")


def test_check_takes_a_url(server, capsys):
    assert main(["check", f'"{server.url}.yaml?a=b"']) == 0
    assert capsys.readouterr().out == "default  All spans: keep 1 in 4.\n"
    server.answer = reply("limit: 5/s\nbost: []")
    assert main(["check", server.url]) == 1
    assert f"{server.url}, line 2: bost: unknown key" in capsys.readouterr().err


FORKING = """
import os, sys, time
from otel_partial_sampler import PartialSampler

PartialSampler("1/8")
assert "otel_partial_sampler.policy.loading.download" not in sys.modules
sampler = PartialSampler(sys.argv[1])
if os.fork():
    sampler.update(1)
    sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
for expected in ("1 in 2", "1 in 4"):
    while expected not in sampler.get_description():
        time.sleep(0.005)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
def test_a_forked_worker_goes_on_polling(server):
    server.answer = lambda request: reply("1/2" if len(server.requests) % 20 < 10 else "1/4")(
        request
    )
    run(sys.executable, "-c", FORKING, server.url, **{INTERVAL: "10ms"})
    assert len(server.requests) >= 10


FORKING_IN_A_POLL = """
import os, sys, threading, time
from otel_partial_sampler import PartialSampler

parent, fetched = os.getpid(), threading.Event()

class Stalling(PartialSampler):
    def _adopt(self, policy):
        if os.getpid() == parent and policy.probability == 1 / 4:
            fetched.set()
            time.sleep(1000)
        super()._adopt(policy)

sampler = Stalling(sys.argv[1])
with open("policy.yaml", "w") as file:
    file.write("1/4")
fetched.wait()
if os.fork():
    sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
while "1 in 4" not in sampler.get_description():
    time.sleep(0.005)
print("followed")
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
@pytest.mark.parametrize("source", ["url", "file"])
def test_a_fork_between_fetching_and_applying_loses_no_policy(server, tmp_path, source):
    (tmp_path / "policy.yaml").write_text("1/2")
    policy = server.url if source == "url" else "policy.yaml"
    assert run(sys.executable, "-c", FORKING_IN_A_POLL, policy, cwd=tmp_path).stdout == "followed\n"


def test_only_the_host_can_let_a_fetched_policy_share_its_limits(server, monkeypatch):
    server.answer = reply("{limit: 5/s, shared: cart}")
    for allowed in ("", "checkout"):
        monkeypatch.setenv(SHARED, allowed)
        with pytest.raises(PolicyError, match=SHARED):
            load(server.url)
    monkeypatch.setenv(SHARED, "cart")
    assert load(server.url).shared == "cart"
    server.answer = reply(f"{{shared: cart, rules: [{'{match: {name: a}, limit: 1/s},' * 64}]}}")
    with pytest.raises(PolicyError, match="64 limits at most"):
        load(server.url)


def test_a_fetched_policy_may_share_per_service_as_suggest_writes_it(server):
    rules = "{match: {name: a}, limit: 1/s}," * 100
    server.answer = reply(f"{{shared: per service, rules: [{rules}]}}")
    assert load(server.url).shared == "per service"


def test_an_answer_cannot_name_a_file_a_url_or_code(server, tmp_path):
    (file := tmp_path / "policy.yaml").write_text("1/2")
    code = f"probability: !!python/object/apply:os.mkdir ['{tmp_path}/made']"
    for text in (str(file), server.url, code, "probability: !!python/name:builtins.len x"):
        server.answer, server.requests = reply(text), []
        with pytest.raises(PolicyError):
            load(server.url)
        assert len(server.requests) == 1
    assert list(tmp_path.iterdir()) == [file]


def test_a_redirect_to_another_host_needs_https(server):
    redirect = reply(status=302, Location=server.url.replace("127.0.0.1", "localhost"))
    with policy_server(redirect) as first, pytest.raises(PolicyError, match="not https"):
        load(first.url)
    assert not server.requests
