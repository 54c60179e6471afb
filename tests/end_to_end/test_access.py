"""Who may connect, and who learns what."""

import pytest

from replicad.client import CallError
from replicad.protocol import wire
from replicad.protocol.hypercore.messages import encode_request
from replicad.protocol.ranges import EVERYTHING
from support.daemons import eventually, free_port
from support.fake_peer import FakePeer


def test_a_stranger_learns_neither_a_feeds_id_nor_its_contents(cluster):
    a = cluster.node("a")
    link = a.client.create("diary")["link"]
    a.client.append("diary", ["top secret"])
    with FakePeer(a, "friend") as friend, FakePeer(a, "stranger") as stranger:
        [named] = stranger.expect(wire.Open).feeds
        # The daemon's own token, and one that works on another connection.
        for number, token in enumerate([named, friend.token(link)]):
            stranger.send(wire.Open([token]))
            stranger.send(wire.Request(number, token, encode_request(0, EVERYTHING), 1 << 20))
            assert stranger.expect(wire.End).refusal
        stranger.send(wire.Browse())
        stranger.catch_up()
        assert {type(frame) for frame, _ in stranger.seen} == {
            wire.Hello,
            wire.Open,
            wire.End,
            wire.Pong,
        }
        heard = b"".join(wire.encode(*seen) for seen in stranger.seen)
        assert not any(s in heard for s in (bytes.fromhex(link[10:]), link[10:].encode(), b"diary"))

        friend.send(wire.Open([friend.token(link)]))
        friend.send(wire.Request(1, friend.token(link), encode_request(0, EVERYTHING), 1 << 20))
        friend.expect(wire.Data)
        assert friend.seen[-1][1].endswith(b"top secret")


def test_allow_keeps_others_out_in_both_directions(cluster):
    friend, stranger = cluster.nodes("friend", "stranger")
    a = cluster.node("a", f'allow = ["{friend.id}"]')
    friend.connect(a)
    for dialler, listener in ((stranger, a), (a, stranger)):
        with pytest.raises(CallError, match="not in the allow list"):
            dialler.connect(listener)
    assert [peer["id"] for peer in a.client.status()["peers"]] == [friend.id]
    assert stranger.client.status()["peers"] == []


def test_a_pinned_id_refuses_anyone_else_at_the_address(cluster):
    a, other = cluster.nodes("a", "other")
    b = cluster.node("b", f'[[peers]]\naddress = "{a.address}"\nid = "{other.id}"')
    error = eventually(lambda: b.client.status()["peers"][0]["error"])
    assert error == f"the node there is {a.id}, not the pinned id"
    assert other.run("connect", a.address, "--id", b.id, check=False).returncode == 1
    assert a.client.status()["peers"] == []
    assert other.json("connect", a.address, "--id", a.id.upper())["id"] == a.id


def test_readers_restrict_a_feed_to_listed_nodes(cluster):
    a, reader, other = cluster.nodes("a", "reader", "other")
    link = a.client.create("f")["link"]
    a.client.append("f", ["one"])
    for node in (reader, other):
        node.connect(a).client.follow(link, "f")
        node.wait("f")
    a.configure(f'[[feeds]]\nlink = "{link}"\nreaders = ["{reader.id}"]')
    a.client.reload()
    a.client.append("f", ["two"])
    assert reader.cat("f") == [b"one", b"two"]
    assert (other.cat("f"), other.feed("f")["peers"]) == ([b"one"], [])


def test_connect_is_remembered_until_disconnect(cluster):
    a, b = cluster.nodes("a", "b")
    refused = b.run("connect", f"127.0.0.1:{free_port()}", check=False)
    assert refused.returncode == 1 and "connection refused" in refused.err
    b.connect(a).restart()
    eventually(lambda: b.peer(a))
    a.stop()
    [down] = eventually(lambda: [p for p in b.client.status()["peers"] if p["error"]])
    assert (down["id"], down["connected"]) == (a.id, False) and down["retry_in"] >= 0
    a.start()
    eventually(lambda: b.peer(a))
    b.run("disconnect", a.id[:8])
    assert b.restart().client.status()["peers"] == []
