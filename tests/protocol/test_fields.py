import pytest

from replicad.protocol.errors import Invalid
from replicad.protocol.fields import split, text_or_base64


def test_split_takes_only_whole_items():
    assert (split(b"abcd", 2, "a list"), split(b"", 2, "a list")) == ((b"ab", b"cd"), ())
    with pytest.raises(Invalid, match="a list has 3 bytes"):
        split(b"abc", 2, "a list")


def test_a_value_is_text_only_if_it_is_utf8():
    assert text_or_base64("é".encode()) == {"text": "é"}
    assert text_or_base64(b"\xff") == {"base64": "/w=="}
