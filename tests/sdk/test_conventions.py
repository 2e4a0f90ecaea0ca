"""Attributes under the old and the stable semantic conventions."""

import pytest
from opentelemetry.trace import SpanKind

from tests.support.sdk import Clock, Service, is_kept

SERVER, CLIENT = SpanKind.SERVER, SpanKind.CLIENT
MONGO = {"db.system.name": "mongodb", "db.collection.name": "carts"}


@pytest.mark.parametrize(
    ("wanted", "kind", "attributes", "matches"),
    [
        ({"db.system": "mssql"}, CLIENT, {"db.system.name": "microsoft.sql_server"}, True),
        ({"db.system.name": "microsoft.*"}, CLIENT, {"db.system": "mssql"}, True),
        ({"db.system.name": "microsoft.*"}, CLIENT, {"db.system.name": "mssql"}, True),
        ({"db.system.name": "microsoft.*"}, CLIENT, {"db.system": "oracle"}, False),
        ({"own": "mssql"}, CLIENT, {"own": "microsoft.sql_server"}, False),
        ({"http.flavor": "2.0"}, SERVER, {"network.protocol.version": "2"}, True),
        ({"http.method": "A"}, SERVER, {"http.method": "B", "http.request.method": "A"}, False),
        ({"server.address": "a"}, CLIENT, {"net.peer.name": "a"}, True),
        ({"server.address": "a"}, SERVER, {"net.peer.name": "a"}, False),
        ({"net.peer.port": 80}, CLIENT, {"server.port": 80}, True),
        ({"net.peer.port": 80}, SERVER, {"server.port": 80, "client.port": 5}, False),
        ({"server.address": "a", "server.port": 8}, CLIENT, {"http.url": "http://u:p@a:8/"}, True),
        ({"server.address": "::1", "server.port": 8}, CLIENT, {"http.url": "http://[::1]:8"}, True),
        ({"server.address": "b"}, CLIENT, {"http.url": "http://a/?to=c@b"}, False),
        ({"server.port": "*"}, CLIENT, {"http.url": "http://["}, False),
        ({"url.path": "/a"}, SERVER, {"http.url": "http://h/a?b"}, True),
        ({"url.path": "/a"}, CLIENT, {"http.url": "http://h/a?b"}, False),
        ({"url.query": "*"}, SERVER, {"http.target": "/a"}, False),
        ({"http.target": "/a?b"}, SERVER, {"url.path": "/a", "url.query": "b"}, True),
        ({"http.request.header.x-a": 1}, SERVER, {"http.request.header.x_a": ["1"]}, True),
        ({"http.response.header.x_a": 1}, SERVER, {"http.response.header.x-a": ["1"]}, True),
        ({"db.collection.name": "carts"}, CLIENT, {"db.sql.table": "carts"}, True),
        ({"db.mongodb.collection": "carts"}, CLIENT, MONGO, True),
        ({"db.sql.table": "carts"}, CLIENT, MONGO, False),
    ],
)
def test_a_match_reads_the_names_and_values_that_mean_the_same(wanted, kind, attributes, matches):
    match = {"attributes": wanted}
    service = Service({"probability": 0, "rules": [{"match": match, "probability": 1}]})
    assert is_kept(service.start(kind=kind, attributes=attributes)) == matches
    service = Service({"probability": 0, "boost": [{"match": match}]})
    span = service.start(kind=kind)
    span.set_attributes(attributes)
    span.end()
    assert len(service.spans) == matches


def kept_after_a_flood(policy, request, busy, rare):
    """Whether a span is kept, at the lowest randomness, after many with other attributes."""
    service = Service(policy, clock=Clock(), index=0)
    for attributes in [busy] * 200 + [rare]:
        service.exporter.clear()
        request(service, attributes)
    return "query" in service.exported()


def alone(service, attributes):
    service.start("query", kind=CLIENT, attributes=attributes).end()


def under_a_server(service, attributes):
    root = service.start(kind=SERVER, attributes=attributes)
    service.start("query", root, kind=CLIENT, attributes={"server.address": "db"}).end()


def set_late(service, attributes):
    span = service.start("query", kind=CLIENT)
    span.set_attributes(attributes)
    span.end()


def test_per_reads_the_other_name():
    policy, busy = "each=20/s,per=db.system.name", {"db.system": "mssql"}
    assert kept_after_a_flood(policy, alone, busy, {"db.system": "redis"})
    assert not kept_after_a_flood(policy, alone, busy, {"db.system.name": "microsoft.sql_server"})


def test_per_inherits_the_other_name_and_does_not_take_a_clients_server_for_its_own_host():
    policy, busy = "each=20/s,per=net.host.name", {"server.address": "a"}
    assert kept_after_a_flood(policy, under_a_server, busy, {"server.address": "b"})
    assert not kept_after_a_flood(policy, under_a_server, busy, busy)


def test_a_boosts_per_reads_the_other_name_at_the_end():
    boost = {"status": "unset", "each": "20/s", "per": "server.address"}
    policy, busy = {"probability": 0, "boost": [boost]}, {"net.peer.name": "a"}
    assert kept_after_a_flood(policy, set_late, busy, {"net.peer.name": "b"})
    assert not kept_after_a_flood(policy, set_late, busy, busy)
