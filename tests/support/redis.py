"""A real Redis or Valkey server on a free port of 127.0.0.1, which stores nothing on disk."""

import contextlib
import shutil
import signal
import socket
import subprocess

import pytest
import redis

from tests.support.processes import running, wait_until


class RedisServer:
    """`options` go on its command line. `client` is for the test's own commands."""

    def __init__(self, *options, password=None):
        self._program = shutil.which("redis-server") or shutil.which("valkey-server")
        if not self._program:
            pytest.skip("neither redis-server nor valkey-server is installed")
        self.port = free_port()
        self._options = [*map(str, options), *(["--requirepass", password] if password else [])]
        self.url = f"redis://127.0.0.1:{self.port}"
        self.client = redis.Redis("127.0.0.1", self.port, password=password, protocol=2)
        self._running = contextlib.ExitStack()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        """It starts empty, on the same port each time."""
        command = [self._program, "--bind", "127.0.0.1", "--port", str(self.port), "--save", ""]
        launch = running(*command, *self._options, stdout=subprocess.DEVNULL)
        self.process = self._running.enter_context(launch)
        wait_until(self._is_listening)

    def kill(self):
        self.client.connection_pool.disconnect()
        self._running.close()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)

    def _is_listening(self):
        assert self.process.poll() is None, "the server did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]
