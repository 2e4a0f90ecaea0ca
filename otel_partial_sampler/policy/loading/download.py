"""One HTTP GET, bounded in time and size.

It uses `http.client`, which OpenTelemetry's instrumentations do not trace, unlike `urllib.request`.
"""

import base64
import io
import socket
import ssl
import time
import urllib.request
from collections.abc import Mapping
from contextlib import closing
from functools import partial
from http import client
from typing import Any, NamedTuple
from urllib.parse import SplitResult, quote, unquote, urljoin, urlsplit

_TIMEOUT = 10.0
"""Seconds for the whole download, however slowly the bytes arrive."""
_MAX_REDIRECTS = 5
_FRAMING = 1 << 20
"""Bytes allowed for headers and chunk sizes, on top of the body."""


class DownloadError(Exception):
    """Never quotes the server, whose text might repeat the credentials."""


class Answer(NamedTuple):
    body: bytes | None
    """None if it has not been modified."""
    headers: client.HTTPMessage


def download(
    url: str,
    *,
    headers: Mapping[str, str],
    credentials: Mapping[str, str],
    max_size: int,
    tls: ssl.SSLContext | None,
) -> Answer:
    """Follows redirects. The headers in `credentials` go only to the URL's own host and port."""
    deadline = time.monotonic() + _TIMEOUT
    target = urlsplit(url)
    try:
        for _ in range(_MAX_REDIRECTS + 1):
            answer = _get(
                target, {**headers, **credentials}, deadline=deadline, max_size=max_size, tls=tls
            )
            if isinstance(answer, Answer):
                return answer
            previous, target = target, urlsplit(urljoin(target.geturl(), answer))
            if not _may_follow(previous, target):
                raise DownloadError("it redirects to an address that is not https")
            if _origin(target) != _origin(previous):
                credentials = {}
    except TimeoutError:
        raise DownloadError(f"there was no whole answer within {_TIMEOUT:g} s") from None
    except ssl.SSLCertVerificationError as error:
        raise DownloadError(f"its certificate is not trusted: {error.verify_message}") from None
    except (client.HTTPException, ValueError):
        raise DownloadError("the answer is cut off, or is not valid HTTP") from None
    except OSError as error:
        raise DownloadError(error.strerror or "the connection failed") from None
    raise DownloadError("it redirects too often")


def basic_authorization(url: SplitResult) -> str:
    pair = f"{unquote(url.username or '')}:{unquote(url.password or '')}"
    return "Basic " + base64.b64encode(pair.encode()).decode()


def _may_follow(previous: SplitResult, target: SplitResult) -> bool:
    """Another host must be on https, so a server cannot point us at a plain, internal endpoint."""
    if target.scheme == "https":
        return bool(target.hostname)
    return target.scheme == previous.scheme and target.hostname == previous.hostname


def _origin(url: SplitResult) -> tuple[str, str, int]:
    return url.scheme, url.hostname or "", url.port or (443 if url.scheme == "https" else 80)


def _get(
    url: SplitResult,
    headers: dict[str, str],
    deadline: float,
    max_size: int,
    tls: ssl.SSLContext | None,
) -> Answer | str:
    """The answer, or where it redirects to."""
    connection, target, proxy_headers = _route(url, _time_left(deadline), tls)
    bounded: Any = partial(_bounded_response, deadline, max_size + _FRAMING)
    connection.response_class = bounded
    with closing(connection):
        connection.request("GET", target, headers=headers | proxy_headers)
        with connection.getresponse() as response:
            status = response.status
            if status in (301, 302, 303, 307, 308) and (location := response.getheader("Location")):
                return location
            if status == 304:
                return Answer(None, response.headers)
            if status != 200:
                raise DownloadError(f"HTTP {status} {client.responses.get(status, '')}".strip())
            body = response.read(max_size + 1)
            if len(body) > max_size:
                raise DownloadError(f"the answer has more than {max_size:,} bytes")
            if response.length:  # the first half of a policy may well be a policy
                raise client.IncompleteRead(body)
            return Answer(body, response.headers)


class _Route(NamedTuple):
    connection: client.HTTPConnection
    target: str
    """The path and query, or for a proxy the whole URL."""
    proxy_headers: dict[str, str]


def _route(url: SplitResult, timeout: float, tls: ssl.SSLContext | None) -> _Route:
    scheme, host, port = _origin(url)
    address = url.netloc.rpartition("@")[2]
    target = (url.path or "/") + (f"?{url.query}" if url.query else "")
    target = quote(target, safe="%/?&=:@!$'()*+,;[]")
    proxy = _proxy_for(scheme, address)
    peer = _origin(proxy)[1:] if proxy else (host, port)
    for_proxy = {}
    if proxy and proxy.username:
        for_proxy["Proxy-Authorization"] = basic_authorization(proxy)
    if scheme == "http":
        plain = client.HTTPConnection(*peer, timeout=timeout)
        return _Route(plain, f"http://{address}{target}" if proxy else target, for_proxy)
    if not isinstance(tls, ssl.SSLContext):  # also if gevent has since replaced that class
        tls = ssl.create_default_context()
    secure = client.HTTPSConnection(*peer, timeout=timeout, context=tls)
    if proxy:
        secure.set_tunnel(host, port, for_proxy)
    return _Route(secure, target, proxy_headers={})


def _proxy_for(scheme: str, address: str) -> SplitResult | None:
    """Only the environment is asked. On macOS, asking the system crashes a forked process."""
    proxy = urllib.request.getproxies_environment().get(scheme)
    if not proxy or urllib.request.proxy_bypass_environment(address):  # type: ignore[attr-defined]
        return None
    return urlsplit(proxy if "://" in proxy else f"http://{proxy}")


def _time_left(deadline: float) -> float:
    if (left := deadline - time.monotonic()) <= 0:
        raise TimeoutError
    return left


def _bounded_response(
    deadline: float, max_bytes: int, sock: socket.socket, *arguments: Any, **options: Any
) -> client.HTTPResponse:
    stream: Any = _BoundedStream(sock, deadline, max_bytes)
    return client.HTTPResponse(stream, *arguments, **options)


class _BoundedStream(io.RawIOBase):
    """Stands in for a socket, whose own time-out would start anew with every byte."""

    def __init__(self, sock: socket.socket, deadline: float, max_bytes: int) -> None:
        self._socket, self._deadline, self._bytes_left = sock, deadline, max_bytes
        self._stream = sock.makefile("rb", buffering=0)

    def makefile(self, mode: str) -> io.BufferedReader:
        return io.BufferedReader(self)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._bytes_left < 0:
            raise DownloadError("the answer is far too long")
        self._socket.settimeout(_time_left(self._deadline))
        size = self._stream.readinto(buffer) or 0
        self._bytes_left -= size
        return size

    def close(self) -> None:
        self._stream.close()
        super().close()
