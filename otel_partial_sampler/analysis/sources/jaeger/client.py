"""The two requests that we make of Jaeger, and every way in which they can fail."""

import os
from base64 import b64encode
from http import HTTPStatus
from http.client import HTTPException, IncompleteRead, responses
from typing import Any
from urllib.error import HTTPError
from urllib.parse import quote, unquote, urlencode, urlsplit
from urllib.request import HTTPRedirectHandler, Request, build_opener

import msgspec

from ....errors import InputError
from ...formats import limits
from ...formats.records import Json
from ...model.times import format_time
from ..base import without_credentials

PASSWORD_VARIABLE = "JAEGER_PASSWORD"
_PORT = 16686
_TIMEOUT = 120  # seconds without a byte


class SearchFailed(InputError):
    """Jaeger's store failed or took too long, as it may for a long time range alone."""


class Client:
    def __init__(self, url: str) -> None:
        self.name = without_credentials(url)
        try:
            parts = urlsplit(url)
            host, port = parts.hostname, parts.port
        except ValueError:  # Its message may quote the password.
            host = None
        if not host or "@" in parts.path + parts.query + parts.fragment:
            raise InputError(
                f"{self.name}: expected jaeger://HOST:PORT or jaeger://USER:PASSWORD@HOST:PORT, "
                "with any of /?#[] in the password percent-encoded"
            )
        self.query = parts.query
        scheme, port = (
            ("https", port or 443) if parts.scheme == "jaegers" else ("http", port or _PORT)
        )
        host = f"[{host}]" if ":" in host else host
        self._api = f"{scheme}://{host}:{port}{quote(parts.path.rstrip('/'), '/%')}/api/v3"
        self._headers = {}
        if parts.username is not None:
            password = unquote(parts.password or "") or os.environ.get(PASSWORD_VARIABLE, "")
            login = b64encode(os.fsencode(f"{unquote(parts.username)}:{password}"))
            self._headers["Authorization"] = f"Basic {login.decode()}"

    def services(self) -> list[str]:
        match self._get("services"):
            case [{"services": list(names)}] if all(isinstance(name, str) for name in names):
                return sorted(set(names))
            case [{"services": None}] | [{}] as answer if not any(answer[0].values()):
                return []
        raise self.not_jaeger()

    def search(self, service: str, earliest: int, latest: int, depth: int) -> list[Json]:
        """OTLP messages with traces in which a span of the service starts between these times."""
        query = {
            "query.service_name": service,
            "query.start_time_min": format_time(earliest, precision=1),
            "query.start_time_max": format_time(latest, precision=1),
            "query.search_depth": depth,
            "query.num_traces": depth,  # its earlier name
            "query.raw_traces": "true",  # or Jaeger would move spans to make up for clock skew
        }
        return self._get(f"traces?{urlencode(query)}")

    def not_jaeger(self) -> InputError:
        return InputError(
            f"{self.name}: this is no answer of Jaeger's API v3; name the port and path of its UI"
        )

    def _get(self, path: str) -> list[Json]:
        """The answer's JSON documents. Some versions stream one for each trace, a line each."""
        status, body = self._fetch(path)
        try:
            documents = msgspec.json.Decoder(Json).decode_lines(body)
        except (ValueError, RecursionError):
            documents = []
        errors = [each["error"] for each in documents if isinstance(each.get("error"), dict)]
        reason = str(errors[0].get("message"))[:300] if errors else ""
        if status == HTTPStatus.NOT_FOUND and reason.lower() == "no traces found":
            return []
        if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            raise InputError(
                f"{self.name}: access was refused (HTTP {status}); check the user in the URL, and "
                f"the password there or in {PASSWORD_VARIABLE}"
            )
        if errors:
            raise SearchFailed(f"{self.name}: Jaeger reports an error: {reason}")
        if status not in (HTTPStatus.OK, HTTPStatus.NOT_FOUND):
            raise (SearchFailed if status >= HTTPStatus.BAD_REQUEST else InputError)(
                f"{self.name}: the answer is HTTP {status} {responses.get(status, '')}"
            )
        if status != HTTPStatus.OK or not documents:
            raise self.not_jaeger()
        return documents

    def _fetch(self, path: str) -> tuple[int, bytes]:
        request = Request(f"{self._api}/{path}", headers=self._headers)
        try:
            try:
                response = build_opener(_NoRedirects).open(request, timeout=_TIMEOUT)
            except HTTPError as refusal:
                response = refusal
            with response:
                body = response.read(limits.MAX_MESSAGE + 1)
                if len(body) > limits.MAX_MESSAGE:
                    big = limits.too_big(self.name, "an answer")
                    raise InputError(f"{big}; ask for fewer traces at a time, as with ?depth=50")
                if response.length:  # what Content-Length promised, and did not come
                    raise IncompleteRead(body)
                return response.status, body
        except IncompleteRead:
            cause: object = "it broke off within an answer"
        except TimeoutError:
            raise SearchFailed(
                f"{self.name}: Jaeger sent nothing for {_TIMEOUT} s; "
                "ask for fewer traces at a time, as with ?depth=50"
            ) from None
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "reason", error)
        except HTTPException:
            raise self.not_jaeger() from None
        raise InputError(
            f"{self.name}: the connection failed: {getattr(cause, 'strerror', None) or cause}"
        )


class _NoRedirects(HTTPRedirectHandler):
    """A redirect would take the password to another server."""

    def redirect_request(self, *_: Any) -> None:
        return None
