"""A policy at an http or https URL. Imported only for a URL, since HTTP and TLS load slowly."""

import os
import re
import ssl
import time
from email.utils import parsedate_to_datetime
from importlib import import_module
from random import SystemRandom
from urllib.parse import unquote, urlsplit

from ...errors import PolicyError
from ..language import values
from ..language.model import PER_SERVICE, Policy, is_limited, written_quotas
from ..language.short_form import unquoted
from .download import Answer, DownloadError, basic_authorization, download
from .parsing import MAX_FILE_SIZE, parse_file

_HEADER_VARIABLE = "OTEL_PYTHON_PARTIAL_POLICY_HEADER"
_INTERVAL_VARIABLE = "OTEL_PYTHON_PARTIAL_POLICY_INTERVAL"
_SHARED_VARIABLE = "OTEL_PYTHON_PARTIAL_POLICY_SHARED"
_MAX_SHARED_LIMITS = 64  # each takes a file and a file descriptor
_JITTER = 0.2
_FIRST_RETRY = 1.0


class RemotePolicy:
    """Raises PolicyError at once for a bad URL or setting, and makes no request until asked."""

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
                raise ValueError
            parts.hostname.encode("idna")  # refuses an empty or overlong label
        except ValueError:
            raise PolicyError(
                "a policy's URL needs http:// or https://, a host and a valid port; "
                "percent-encode any password in it"
            ) from None
        self.name = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
        """Without the user, the password and the query, any of which may be a secret."""
        self._url = url
        self._interval = _interval()
        self._allowed_shared = unquoted(os.environ.get(_SHARED_VARIABLE, ""))
        self._credentials = _header()
        if parts.username is not None and "authorization" not in map(str.lower, self._credentials):
            self._credentials["Authorization"] = basic_authorization(parts)
        secrets = [value.split()[-1] for value in self._credentials.values()]
        secrets += [parts.password or parts.username or "", *re.findall("=([^&]{8,})", parts.query)]
        self._secrets = {form for secret in secrets if secret for form in (secret, unquote(secret))}

        # Imports and certificate loading take locks, so they are done now. If the polling thread
        # held one while the application forked, the child would wait on it for ever.
        self._tls = ssl.create_default_context() if parts.scheme == "https" else None
        for module in (".document", "difflib", "encodings.utf_8_sig"):
            import_module(module, __package__)

        self._body: bytes | None = None
        self._conditional_headers: dict[str, str] = {}
        self._reported: set[type[Exception]] = set()
        self._wait = 0.0
        self._asked_at = float("-inf")

    def load(self) -> Policy:
        """Waits for the policy, as a command may and a service must not."""
        try:
            return self._parse(self._download() or b"")
        except DownloadError as error:
            raise self._explained(error) from None

    def fetch(self) -> Policy | None:
        """The policy if it has changed.

        A failed download and a bad policy each raise once, until a good policy comes again.
        """
        # Until the first answer, ask again soon: the server may be starting along with us.
        self._wait = min(2 * self._wait or _FIRST_RETRY, self._interval)
        try:
            body = self._download()
            self._wait = self._interval
            if body is None or body == self._body:
                if PolicyError not in self._reported:
                    self._reported.clear()
                return None
            self._body = body
            policy = self._parse(body)
        except (DownloadError, PolicyError) as error:
            if type(error) in self._reported:
                return None
            self._reported.add(type(error))
            raise self._explained(error) from None
        finally:
            self._asked_at = time.monotonic()
        self._reported.clear()
        return policy

    def forget(self) -> None:
        self._body, self._conditional_headers, self._asked_at = None, {}, float("-inf")

    def pause(self) -> float:
        """Jitter keeps a fleet from asking all at once. A worker forked late asks right away."""
        wait = self._wait * SystemRandom().uniform(1 - _JITTER, 1 + _JITTER)
        return max(self._asked_at + wait - time.monotonic(), 0.0)

    def _download(self) -> bytes | None:
        headers = {"User-Agent": "otel-partial-sampler", **self._conditional_headers}
        answer = download(
            self._url,
            headers=headers,
            credentials=self._credentials,
            max_size=MAX_FILE_SIZE,
            tls=self._tls,
        )
        if answer.body is not None:
            self._conditional_headers = _conditional_headers(answer)
        elif not self._conditional_headers:
            raise DownloadError("HTTP 304 Not Modified, though we had no earlier answer")
        return answer.body

    def _parse(self, body: bytes) -> Policy:
        if re.fullmatch(rb"\s*\{\s*\}\s*", body):  # as a file, this would mean 100/s
            raise PolicyError(f"{self.name}: there is no policy in it")
        try:
            policy = parse_file(body, self.name)
        except PolicyError:  # Its message quotes the answer, which may echo the request.
            if any(secret.encode(errors="replace") in body for secret in self._secrets):
                raise PolicyError(f"{self.name}: the answer is no valid policy") from None
            raise
        if policy.shared not in (None, PER_SERVICE):  # These create no files.
            self._check_sharing(policy)
        return policy

    def _check_sharing(self, policy: Policy) -> None:
        """`shared` makes files and spends other services' limits, so the host has to allow it."""
        if policy.shared != self._allowed_shared:
            raise PolicyError(
                f"{self.name}: shared: a policy from a URL may use only the name that "
                f"{_SHARED_VARIABLE} gives"
            )
        if sum(map(is_limited, written_quotas(policy))) > _MAX_SHARED_LIMITS:
            raise PolicyError(
                f"{self.name}: shared: a policy from a URL may share {_MAX_SHARED_LIMITS} limits"
                " at most"
            )

    def _explained(self, error: Exception) -> Exception:
        if isinstance(error, DownloadError):
            return PolicyError(f"{self.name}: cannot fetch the policy: {error}")
        return error


def _conditional_headers(answer: Answer) -> dict[str, str]:
    """The header that asks for the policy only if it differs from this answer."""
    if (tag := answer.headers["ETag"]) and re.fullmatch("[ -~]+", str(tag)):
        return {"If-None-Match": tag}
    modified, now = answer.headers["Last-Modified"], answer.headers["Date"]
    try:
        # These times are in whole seconds, so a second change within this one would go unseen.
        if str(modified).isprintable() and _time_of(modified) < _time_of(now):
            return {"If-Modified-Since": str(modified)}
    except (TypeError, ValueError, OverflowError):
        pass
    return {}


def _time_of(date: object) -> float:
    return parsedate_to_datetime(str(date)).timestamp()


def _header() -> dict[str, str]:
    """`Name: value`, or `Name=value` with percent-encoding as in the SDK's own variables."""
    if not (text := unquoted(os.environ.get(_HEADER_VARIABLE, ""))):
        return {}
    if match := re.fullmatch(r"([A-Za-z0-9_-]+) *([:=]) *(.*)", text):
        name, separator, value = match.groups()
        value = unquote(value) if separator == "=" else value
        if re.fullmatch("[!-~][ -~]*", value):
            return {name: value}
    raise PolicyError(f"{_HEADER_VARIABLE} takes one header, as in 'Authorization: Bearer TOKEN'")


def _interval() -> float:
    text = unquoted(os.environ.get(_INTERVAL_VARIABLE, "")) or "30s"
    try:
        seconds = values.duration(text).total_seconds()
        if not 0.01 <= seconds <= 86400:
            raise ValueError(f"{values.quoted(text)} is not between 10ms and 1d")
    except ValueError as error:
        raise PolicyError(f"{_INTERVAL_VARIABLE}: {error}") from None
    return seconds
