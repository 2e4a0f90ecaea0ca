import pytest

from tests.support.redis import RedisServer


@pytest.fixture
def server():
    with RedisServer() as started:
        yield started
