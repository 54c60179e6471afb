"""What every release stored and sent still works. Never change a recording to make this pass."""

import json
import shutil
from pathlib import Path

import msgspec
import pytest

from replicad.protocol import invitation, wire
from replicad.storage.folder import FORMAT
from support import all_kinds
from support.all_kinds import KINDS, assert_holds
from support.daemons import eventually, replicad
from support.fake_peer import FakePeer
from support.release import VALUES, fixed_channel


@pytest.fixture(params=range(1, FORMAT + 1))
def release(request):
    return Path(__file__).with_name(f"format-{request.param}")


def load(release, name):
    return json.loads((release / f"{name}.json").read_text())


def reopened(cluster, release, peer, index=True):
    node = cluster.prepare("old")
    shutil.copytree(release / "data", node.data, ignore=None if index else lambda *_: ["index"])
    remembered = node.data / "state" / "peers.json"
    remembered.write_text(
        remembered.read_text().replace(load(release, "expected")["peer"], peer.address)
    )
    return node.start()


@pytest.mark.parametrize("index", [True, False], ids=["with its index", "without"])
def test_a_released_data_folder_opens_whole_and_goes_on(cluster, release, index):
    expected, b = load(release, "expected"), cluster.node("b")
    a = reopened(cluster, release, b, index)
    status = a.client.status()
    assert (a.id, status["unfollowed"]) == (expected["node"], expected["unfollowed"])
    for feed, then in zip(status["feeds"], expected["feeds"], strict=True):
        assert feed.items() >= then.items() and a.client.verify(feed["name"])["ok"]
    assert a.cat("partial") == VALUES[2:4] and a.feed("forked")["state"] == "forked"
    assert a.client.call("mark", feed="marked", source="s") == {"position": "p", "skip": 0}
    blob = a.cat("attached")[0].decode().partition(":")[2].strip()
    assert a.run("pigeon", "blob", "attached", blob).stdout == b"released\n"
    assert a.json("tlog", "head", "witnessed")["witnesses"] == [a.id]

    eventually(lambda: a.peer(b), "the remembered peer")
    all_kinds.follow(b, {kind: a.feed(kind)["link"] for kind in KINDS})
    assert_holds(b, VALUES)
    all_kinds.write(a, [b"later"])
    assert_holds(b, [*VALUES, b"later"])


def test_released_proofs_evidence_backups_and_tokens_are_read(cluster, release):
    expected, new = load(release, "expected"), cluster.prepare("new")
    trust = "--log", expected["log"], "--witness", expected["node"]
    replicad("tlog", "check", release / "artifact", "--proof", release / "proof", *trust)
    assert "proven fork" in replicad("verify", release / "evidence").out
    assert new.json("keys", "restore", release / "keys.json")["node_restored"]
    assert new.start().id == invitation.decode(expected["invitation"]).id.hex() == expected["node"]
    assert new.feed("hypercore")["writable"]


@pytest.mark.parametrize("side", ["dialler", "listener"])
def test_a_released_handshake_and_every_frame_are_understood(release, side):
    recorded, other = (
        load(release, "wire")["connection"],
        {"dialler": "listener", "listener": "dialler"}[side],
    )
    channel, sent = fixed_channel(side == "dialler"), b""
    channel.receive(bytes.fromhex(recorded[other]))
    while not channel.established:
        sent += channel.handshake()
    assert recorded[side].startswith(sent.hex())
    assert {token.hex() for token in channel.tokens("kind:id")} == set(recorded["tokens"])
    for (frame, _), then in zip(iter(channel.next_frame, None), recorded["frames"], strict=True):
        assert msgspec.to_builtins(frame).items() >= then.items()


def test_a_released_node_can_be_cloned_from_and_can_clone(cluster, release):
    b, unused = cluster.nodes("b", "unused")
    a = reopened(cluster, release, unused)
    for kind, clone in load(release, "wire")["clones"].items():
        link, served = clone["link"], []
        b.client.follow(link, kind)
        with FakePeer(b) as old_server, FakePeer(a) as old_follower:
            old_server.offer(link, bytes.fromhex(clone["offer"]))
            old_follower.send(wire.Open([old_follower.token(link)]))
            for answer in clone["answers"]:
                request = old_server.expect(wire.Request)
                old_server.reply(link, request, map(bytes.fromhex, answer["parts"]))
                served += old_follower.ask(link, bytes.fromhex(answer["request"]))
            old_server.in_background(FakePeer.receive)
            assert_holds(b, VALUES, [kind])
        assert all(value in b"".join(served) for value in VALUES)
