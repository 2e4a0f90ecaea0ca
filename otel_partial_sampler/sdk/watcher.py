"""Reloads a policy from its file or URL, in a background thread."""

import weakref
from collections.abc import Callable

from ..log import logger
from ..policy.language.model import Policy
from ..policy.loading.feeds import Feed
from ..text import printable
from .background import Background


class Watcher(Background):
    def __init__(self, feed: Feed, apply: Callable[[Policy], None]) -> None:
        super().__init__("otel-partial-policy")
        self._feed = feed
        self._apply = weakref.WeakMethod(apply)
        self._polling = False

    def pause(self) -> float:
        return self._feed.pause()

    def poll(self) -> None:
        self._polling = True
        try:
            policy = self._feed.fetch()
            if policy is not None and (apply := self._apply()) and not self.stopped:
                apply(policy)
                logger.info("Reloaded the policy in %s.", self._feed.name)
        except Exception as error:
            logger.error("The last good policy stays in force. %s", printable(str(error)))
        self._polling = False

    def forked(self) -> None:
        if self._polling:  # Only the parent will apply the policy of that poll.
            self._feed.forget()

    def cannot_start(self, error: RuntimeError) -> None:
        logger.warning("%s will not be reloaded: %s.", self._feed.name, error)
