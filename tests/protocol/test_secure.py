import os
from types import SimpleNamespace

import pytest

from replicad.protocol import wire
from replicad.protocol.errors import Invalid
from replicad.protocol.secure import SecureChannel
from support.feeds import key_of


def pair(listener_key=None):
    ends = [
        SecureChannel(key, os.urandom(16), os.urandom(32), dialled=dialled)
        for key, dialled in ((key_of("a"), True), (listener_key or key_of("b"), False))
    ]
    while not all(end.established for end in ends):
        for end, other in (ends, ends[::-1]):
            other.receive(b"" if end.established else end.handshake() or b"")
    return ends


def test_frames_cross_in_any_pieces():
    a, b = pair()
    assert (a.peer.id, b.peer.id) == (key_of("b").public, key_of("a").public)
    frames = [
        (wire.Ping(1), b""),
        (wire.Data(1, bytes(16)), os.urandom(150_000)),
        (wire.End(1), b""),
    ]
    data = a.encrypt(b"") + a.encrypt(b"".join(wire.encode(*frame) for frame in frames))
    received = []
    for at in range(0, len(data), 7001):
        b.receive(data[at : at + 7001])
        received += iter(b.next_frame, None)
    assert [(frame, bytes(part)) for frame, part in received] == frames


def test_a_node_can_not_claim_anothers_id():
    with pytest.raises(Invalid, match="can't prove"):
        pair(SimpleNamespace(public=key_of("victim").public, sign=key_of("b").sign))


@pytest.mark.parametrize("first", [b"\0\x20" + bytes(32), b"\0\1x", b"GET / HTTP/1.1\r\n"])
def test_what_is_no_handshake_is_refused(first):
    listener = SecureChannel(key_of("b"), bytes(16), os.urandom(32), dialled=False)
    listener.receive(first)
    with pytest.raises(Invalid, match="isn't a replicad node"):
        listener.handshake(), listener.handshake()


def test_a_changed_message_is_refused():
    a, b = pair()
    b.receive(a.encrypt(wire.encode(wire.Ping(1)))[:-1] + b"\0\0")
    with pytest.raises(Invalid, match="changed"):
        b.next_frame()


def test_a_token_fits_one_feed_one_direction_and_one_connection():
    (a, b), (again, _) = pair(), pair()
    assert a.tokens("k:1") == b.tokens("k:1")[::-1]
    assert len({*a.tokens("k:1"), *a.tokens("k:2"), *again.tokens("k:1")}) == 6
