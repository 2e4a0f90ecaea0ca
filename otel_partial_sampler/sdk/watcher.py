"""Follows a policy that may change, off the request path."""

import os
import threading
import weakref
from collections.abc import Callable

from ..log import logger
from ..policy.language.model import Policy
from ..policy.loading.feeds import Feed
from ..text import printable
from .internals.forks import call_in_uwsgi_workers, is_uwsgi_master


class Watcher:
    """Polls a feed in a thread. References are weak, so an unused sampler can be collected."""

    def __init__(self, feed: Feed, apply: Callable[[Policy], None]) -> None:
        self._feed = feed
        self._apply = weakref.WeakMethod(apply)
        self._threads: dict[int, threading.Thread] = {}
        self._polling = False
        self.stopped = False

    def start(self) -> None:
        """Makes sure that this process has a thread for it, unless it is uWSGI's master."""
        _running.add(self)
        if self.stopped or is_uwsgi_master():
            return
        arguments = (weakref.ref(self), self._feed.pause)
        watch = threading.Thread(
            target=_watch, args=arguments, name="otel-partial-policy", daemon=True
        )
        if self._threads.setdefault(os.getpid(), watch) is not watch:  # atomic, without a lock
            return
        try:
            watch.start()
        except RuntimeError as error:
            logger.warning("%s will not be reloaded: %s.", self._feed.name, error)

    def poll(self) -> None:
        if self._polling:  # We were forked during a poll, whose policy only the parent applied.
            self._feed.forget()
        self._polling = True
        try:
            policy = self._feed.fetch()
            if policy is not None and (apply := self._apply()) and not self.stopped:
                apply(policy)
                logger.info("Reloaded the policy in %s.", self._feed.name)
        except Exception as error:
            logger.error("The last good policy stays in force. %s", printable(str(error)))
        self._polling = False


def _watch(reference: "weakref.ref[Watcher]", pause: Callable[[], float]) -> None:
    never = threading.Event()
    while not never.wait(pause()):
        watcher = reference()
        if watcher is None or watcher.stopped:
            return
        if is_uwsgi_master():  # it has become one since the thread started
            watcher._threads.clear()
            return
        watcher.poll()
        del watcher


def _restart_in_child() -> None:
    """A forked worker inherits no threads."""
    for watcher in list(_running):
        watcher._threads.clear()  # an ancestor's pid may be used again
    _start_all()


def _start_all() -> None:
    for watcher in list(_running):
        watcher.start()


_running: "weakref.WeakSet[Watcher]" = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restart_in_child)
call_in_uwsgi_workers(_start_all)
