import pytest

from replicad.protocol.pigeon import pgn
from support.pigeon_messages import HANDLED, chain, file_of

MESSAGES = chain(6, text=' naïve\r "quoted": \u2028 ')
TEXTS = [message.text for message in MESSAGES]
CLEAN = file_of(MESSAGES)


def pieces(data, size):
    return [data[at : at + size] for at in range(0, len(data), size)]


@pytest.mark.parametrize("size", [7, 1 << 20])
@pytest.mark.parametrize("handle", HANDLED.values(), ids=HANDLED)
def test_a_handled_file_gives_the_signed_text(handle, size):
    assert [text for _, text in pgn.loose_records(pieces(handle(CLEAN), size))] == TEXTS


def test_lone_carriage_returns_end_lines_where_nothing_else_does():
    messages = chain(200)
    found = pgn.loose_records(pieces(file_of(messages).replace(b"\n", b"\r"), 5000))
    assert [text for _, text in found] == [message.text for message in messages]


def test_records_know_their_line():
    assert [line for line, _ in pgn.loose_records([b"\r\n" + CLEAN])] == [2, 12, 22, 32, 42, 52]


def test_an_endless_line_or_message_stays_small():
    for filler in (b"x" * 100_000, b'k:"v"\n' * 20_000):
        records = list(pgn.loose_records([b"author ", *[filler] * 10]))
        assert [len(text) < 200_000 for _, text in records] == [True]


@pytest.mark.parametrize("size", [1, 100, 10_000])
def test_a_stream_splits_like_the_whole(size):
    found = [text for batch in pgn.records(pieces(CLEAN, size)) for text in batch]
    assert found == [*TEXTS[:-1], TEXTS[-1] + b"\n"]


@pytest.mark.parametrize("sigils", [False, True])
def test_a_short_write_is_torn_and_a_changed_byte_is_not(sigils):
    tail = b"\n\n" + chain(1, sigils=sigils)[0].text + b"\n"
    for at in range(2, len(tail) - 1):
        assert pgn.is_unfinished(tail[:at])
        assert pgn.is_unfinished(tail[:at] + bytes(50))
        for byte in b"?\0":
            assert not pgn.is_unfinished(tail[:at] + bytes([byte]) + tail[at + 1 :])


def test_a_lost_sector_before_whole_messages_is_no_short_write():
    tail = bytes(412) + CLEAN[412:]
    assert pgn.holds_message(tail) and not pgn.is_unfinished(tail)
