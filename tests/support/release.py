"""Records what a release stores and sends, for every later release to be tested against.

    PYTHONPATH=tests .venv/bin/python -m support.release tests/released/format-N

Run it once for a new format number. What is recorded is never changed afterwards.
"""

import contextlib
import json
import shutil
import sys
import tempfile
from pathlib import Path

import msgspec

from replicad.protocol import wire
from replicad.protocol.secure import SecureChannel
from support import all_kinds
from support.all_kinds import KINDS
from support.daemons import Cluster, eventually
from support.fake_peer import FakePeer
from support.feeds import key_of, values_from

VALUES = values_from(0, 6)
TOKEN = bytes(range(16))
FRAMES = [
    wire.Hello(1, []),
    wire.Open([TOKEN]),
    wire.Offer(TOKEN, b"offer"),
    wire.Request(1, TOKEN, b"request", 65536),
    wire.Data(1, TOKEN),
    wire.Ack(TOKEN, 260, 65536),
    wire.Cancel(1),
    wire.End(1, "refused"),
    wire.Fork(TOKEN, b"evidence"),
    wire.Leave(TOKEN),
    wire.Ping(2),
    wire.Pong(2),
    wire.Catalog([wire.Listing("kind:id", "name")]),
    wire.Browse(),
    wire.Join(TOKEN),
    wire.Joined(TOKEN, "refused"),
    wire.Close("reason", True),
]


def fixed_channel(dialled):
    """With every random choice fixed, so that a recording can be played to it."""
    name = "dialler" if dialled else "listener"
    channel = SecureChannel(key_of(name), TOKEN, key_of(f"{name} static").seed, dialled=dialled)
    noise = channel._noise.noise_protocol
    noise.handshake_state.e = noise.keypair_class.from_private_bytes(key_of(f"{name} once").seed)
    return channel


def record_connection():
    ends, sent = [fixed_channel(True), fixed_channel(False)], [b"", b""]
    while not all(end.established for end in ends):
        for n, end in enumerate(ends):
            data = b"" if end.established else end.handshake() or b""
            sent[n] += data
            ends[1 - n].receive(data)
    frames = [wire.encode(f, b"part" * isinstance(f, wire.Data)) for f in FRAMES]
    return {
        "dialler": (sent[0] + ends[0].encrypt(b"", *frames)).hex(),
        "listener": (sent[1] + ends[1].encrypt(b"", *frames)).hex(),
        "frames": msgspec.to_builtins(FRAMES),
        "tokens": [token.hex() for token in ends[0].tokens("kind:id")],
    }


def record_clone(source, follower, kind):
    """Stands between two daemons, and notes what they say about one feed."""
    link, answers = source.feed(kind)["link"], []
    follower.client.follow(link, kind)
    with FakePeer(source) as up, FakePeer(follower) as down:
        up.send(wire.Open([up.token(link)]))
        down.offer(link, offer := up.expect(wire.Offer).body)
        while follower.feed(kind)["state"] != "synced":
            down.catch_up()
            for request in [f for f, _ in down.seen if isinstance(f, wire.Request)][len(answers) :]:
                parts = up.ask(link, request.body)
                answers.append({"request": request.body.hex(), "parts": [p.hex() for p in parts]})
                down.reply(link, request, parts)
    return {"link": link, "offer": offer.hex(), "answers": answers}


def record(target, cluster):
    a, b, c = cluster.nodes("a", "b", "c")
    all_kinds.create(a)
    for start in (0, 3):
        all_kinds.write(a, VALUES[start : start + 3])
    clones = {kind: record_clone(a, c, kind) for kind in KINDS}

    # One of everything else that a data folder can hold.
    a.connect(b)
    b.client.create("partial"), b.client.append("partial", VALUES)
    a.client.follow(b.feed("partial")["link"], "partial", range="2:4", max_bytes=10**6)
    b.client.create("witnessed", "tlog")
    (artifact := target / "artifact").write_bytes(b"released\n")
    b.run("tlog", "submit", "witnessed", artifact)
    a.run("tlog", "witness", log := b.feed("witnessed")["link"], "--name", "witnessed")
    b.run("tlog", "prove", "witnessed", artifact, "--out", target / "proof", "--witness", a.id)
    a.client.create("attached", "pigeon")
    a.run("pigeon", "post", "attached", "note", "--attach", f"file={artifact}")
    a.client.follow(b.client.create("unfollowed")["link"], "unfollowed")
    a.client.unfollow("unfollowed")
    a.client.create("marked")
    mark = {"source": "s", "previous": {}, "position": "p"}
    a.client.call("append", feed="marked", values=["line"], mark=mark)
    a.client.create("forked"), a.client.append("forked", ["shared"])
    a.wait("partial"), a.stop(), c.stop()
    shutil.rmtree(c.data)
    shutil.copytree(a.data, c.data)
    for node in (a, c):
        node.start().client.append("forked", [node.folder.name], force=True)
    c.connect(a)
    eventually(lambda: a.feed("forked")["state"] == "forked")
    a.run("export", "forked", target / "evidence", "--evidence")
    a.run("keys", "backup", target / "keys.json")

    keys = ("name", "link", "writable", "length", "have", "selection")
    status = a.client.status()
    expected = {
        "node": a.id,
        "peer": b.address,
        "feeds": [{key: feed[key] for key in keys} for feed in status["feeds"]],
        "unfollowed": status["unfollowed"],
        "log": log,
        "invitation": a.client.invite(["hypercore"])["token"],
    }
    a.stop()
    shutil.copytree(a.data, target / "data", ignore=shutil.ignore_patterns("reserve"))
    wire_bytes = {"connection": record_connection(), "clones": clones}
    for name, value in (("expected.json", expected), ("wire.json", wire_bytes)):
        (target / name).write_text(json.dumps(value, indent=1) + "\n")


if __name__ == "__main__":
    (folder := Path(sys.argv[1]).absolute()).mkdir()
    with tempfile.TemporaryDirectory() as root, contextlib.closing(Cluster(Path(root))) as made:
        record(folder, made)
