import json
import os
import re
import shutil
import threading
from hashlib import sha256

import pytest

from replicad.client import CallError
from support.daemons import eventually, replicad
from support.feeds import key_of
from support.tlog_samples import item


def submit(node, numbers, prefix="file", **params):
    items = [item(number, prefix) for number in numbers]
    listed = [{"checksum": checksum.hex(), "name": name.decode()} for checksum, name in items]
    return node.client.call("tlog.submit", feed="releases", items=listed, **params)


def head(node):
    return node.client.call("tlog.head", feed="releases")


def witness(node, link):
    node.client.call("tlog.witness", feed=link, name="releases")


def create(node, *writers):
    return node.client.create("releases", "tlog", [writer.id for writer in writers])["link"]


def test_a_release_is_checked_offline_against_a_quorum_of_witnesses(cluster, tmp_path):
    log, builder, *witnesses = cluster.nodes("log", "builder", "w1", "w2", "w3")
    link = log.json("create", "releases", "--kind", "tlog", "--writer", builder.id)["link"]
    builder.connect(log).client.follow(link, "releases")
    for node, source in zip(witnesses, (log, builder, witnesses[1]), strict=True):
        node.connect(source).run("tlog", "witness", link, "--name", "releases")
    submit(log, range(5))
    release, proof = tmp_path / "app ü-1.0.tar.gz", tmp_path / "app.proof"
    release.write_bytes(b"the release")
    for _ in range(2):
        done = builder.json("tlog", "submit", "releases", release)
        assert (done["length"], done["leaves"][0]["index"]) == (6, 5)
    ids = sorted(node.id for node in witnesses)
    for node in (log, builder, *witnesses):
        eventually(lambda node=node: head(node)["witnesses"] == ids, "all cosignatures")
    assert [node.feed("releases")["have"] for node in witnesses] == [0, 0, 0]
    named = [part for node_id in ids for part in ("--witness", node_id)]
    witnesses[0].run("tlog", "prove", "releases", release, "--out", proof, *named)
    assert builder.run("tlog", "prove", "releases", release, "--out", "-").out == proof.read_text()
    shown = log.json("tlog", "head", "releases")
    for node in (log, builder, *witnesses):
        node.stop()

    def check(*options, path=release, proof=proof, link=link):
        environment = os.environ | {"REPLICAD_CONFIG": str(tmp_path / "none.toml")}
        arguments = "tlog", "check", path, "--proof", proof, "--log", link, *options
        return replicad(*arguments, check=False, cwd=tmp_path, env=environment)

    def fails(cause, *options, **changes):
        done = check(*options, **changes)
        assert (done.returncode, done.out) == (1, "")
        assert cause in done.err

    said = check(*named, "--quorum", 2)
    assert said.returncode == 0
    assert all(word in said.out for word in (builder.id, release.name, *ids))

    windows = tmp_path / "windows.proof"
    windows.write_bytes(proof.read_text().replace("\n", "\r\n").encode("utf-16"))
    found = json.loads(check(*named, "--json", proof=windows, link=f" {link.upper()} ").out)
    assert (found["ok"], found["root"], found["trusted"]) == (True, shown["root"], ids)
    assert found["checksum"] == sha256(b"the release").hexdigest()

    (tmp_path / "changed").write_bytes(b"the release!")
    fails("isn't the one that was logged", *named, "--quorum", 2, path=tmp_path / "changed")
    fails("another log", *named, "--quorum", 2, link=f"tlog:{key_of('other').public.hex()}")
    fails("too few witnesses", *named[:2], "--witness", builder.id, "--quorum", 2)
    fails("too few witnesses", *named[:2], *named[:2], "--quorum", 2)
    fails("another node", "--submitter", log.id)

    start, signed, bindings = re.split("head:|bindings:", proof.read_text())
    signed, bindings = bytes.fromhex(signed), bytes.fromhex(bindings)
    repeated = tmp_path / "repeated.proof"
    signed, bindings = signed[:168] + signed[168:272] * 3, bindings[:64] * 3
    repeated.write_text(f"{start}head:\n{signed.hex()}\nbindings:\n{bindings.hex()}\n")
    fails("is repeated", *named, "--quorum", 2, proof=repeated)


def test_two_histories_get_no_witness_to_cosign_both_and_followers_report_the_fork(cluster):
    log, watcher, one, other = cluster.nodes("log", "watcher", "one", "other")
    link = create(log)
    submit(log, range(3))
    log.stop()
    twin = cluster.prepare("twin")
    shutil.copytree(log.data, twin.data)
    log.start(), twin.start()
    submit(log, range(2), "left")
    submit(twin, range(4), "right")
    for follower, source in ((one, log), (other, twin)):
        follower.connect(source).client.follow(link, "releases")
        follower.wait("releases", length=5)
        follower.disconnect(source)
    witness(watcher.connect(log), link)
    eventually(lambda: head(log)["witnesses"] == [watcher.id], "the cosignature")

    # Nothing but the witness's record is left to tell it of the first history.
    watcher.disconnect(log)
    watcher.client.unfollow("releases", delete=True)
    watcher.kill()
    watcher.start().connect(twin).client.follow(link, "releases")
    eventually(lambda: watcher.feed("releases")["state"] == "forked", "the witness to notice")
    assert not any(kept["witnesses"] for node in (twin, watcher) for kept in head(node)["heads"])

    one.connect(other)
    for node in (one, other):
        eventually(lambda node=node: node.feed("releases")["state"] == "forked", "the fork")
    assert (len(one.cat("releases")), len(other.cat("releases"))) == (5, 7)
    evidence = one.folder / "releases.fork"
    one.client.export("releases", evidence, evidence=True)
    assert "size 5" in json.loads(replicad("verify", evidence, "--json", check=False).out)["fork"]
    with pytest.raises(CallError, match="forked"):
        one.client.call("tlog.prove", feed="releases", checksum=item(0)[0].hex())


def test_a_log_that_never_pauses_gets_heads_that_all_witnesses_cosigned(cluster):
    log, *witnesses = cluster.nodes("log", "w1", "w2", "w3")
    link = create(log)
    for node, source in zip(witnesses, (log, log, witnesses[1]), strict=True):
        witness(node.connect(source), link)
    enough = threading.Event()

    def submit_without_pause():
        with type(log.client)(log.data / "control.sock") as client:
            for number in range(10**9):
                if enough.is_set():
                    return
                listed = [{"checksum": item(number)[0].hex(), "name": "file"}]
                client.call("tlog.submit", feed="releases", items=listed)

    (thread := threading.Thread(target=submit_without_pause)).start()
    try:
        log.wait("releases", length=40)
        ids = sorted(node.id for node in witnesses)
        checksum = item(39)[0].hex()
        found = log.client.call("tlog.prove", feed="releases", checksum=checksum, witnesses=ids)
        assert (found["witnesses"], thread.is_alive()) == (ids, True)
    finally:
        enough.set()
        thread.join()


def test_who_may_submit(cluster):
    log, builder = cluster.nodes("log", "builder")
    builder.client.follow(create(log), "releases")
    with pytest.raises(CallError, match="no connected peer is the log's node"):
        submit(builder, [0], timeout=0.1)
    with pytest.raises(CallError, match=f"may not submit.*grant FEED {builder.id}"):
        submit(builder.connect(log), [0])

    builder.client.join(log.client.invite(["releases"], write=True)["token"])
    assert submit(builder, range(900))["length"] == 900
    log.kill()
    assert log.start().feed("releases")["have"] == 900

    log.run("tlog", "revoke", "releases", builder.id)
    with pytest.raises(CallError, match="may not submit"):
        submit(builder.connect(log), [900])
    assert log.json("tlog", "seat", "releases", builder.id)["seats"] == [builder.id]


def test_a_restored_log_takes_no_submission_until_it_has_heard_of_its_head(cluster, tmp_path):
    log, builder, follower = cluster.nodes("log", "builder", "follower")
    link = create(log, builder)
    submit(log, range(3))
    follower.connect(log).client.follow(link, "releases")
    follower.wait("releases", length=3)
    follower.disconnect(log)
    log.stop()
    for name in ("feeds", "index", "state"):
        shutil.rmtree(log.data / name)
    builder.connect(log.start()).client.follow(link, "releases")
    with pytest.raises(CallError, match="aren't confirmed"):
        submit(builder, [3], timeout=1)
    follower.connect(log)
    assert submit(builder, [3])["leaves"][0]["index"] == 3
    assert follower.wait("releases", length=4)["state"] == "synced"


def test_mistakes_get_clear_errors_and_lose_nothing(cluster, tmp_path):
    node = cluster.node("log")
    link = create(node)
    node.client.create("notes")
    release, long = tmp_path / "release", tmp_path / ("x" * 128)
    for path in (release, long):
        path.write_bytes(b"content")
    for status, cause, *arguments in [
        (1, "tlog submit", "append", "releases", "text"),
        (1, "of kind hypercore", "tlog", "submit", "notes", release),
        (1, "missing", "tlog", "submit", "releases", release, tmp_path / "missing"),
        (2, "--name", "tlog", "submit", "releases", release, long),
        (1, "has no leaf", "tlog", "prove", "releases", release, "--out", tmp_path / "proof"),
        (1, "left alone", "tlog", "prove", "releases", release, "--out", release),
        (1, "not a proof", "tlog", "check", release, "--proof", release, "--log", link),
        (2, "starts with tlog:", "tlog", "check", release, "--proof", release, "--log", "pigeon:x"),
    ]:
        done = node.run(*arguments, check=False)
        assert (done.returncode, cause in done.err) == (status, True), done.err
    assert (head(node)["size"], release.read_bytes()) == (0, b"content")

    node.run("tlog", "submit", "releases", "-", "--name", "piped", input=b"content")
    assert node.cat("releases") == [f"{sha256(b'content').hexdigest()}  piped".encode()]
    with pytest.raises(CallError, match="too few witnesses"):
        checksum = sha256(b"content").hexdigest()
        params = {"checksum": checksum, "witnesses": [node.id], "timeout": 0}
        node.client.call("tlog.prove", feed="releases", **params)
