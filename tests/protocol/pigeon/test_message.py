import base64
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from replicad.protocol.errors import Invalid, Refused
from replicad.protocol.pigeon import names
from replicad.protocol.pigeon.lipmaa import lipmaa
from replicad.protocol.pigeon.message import (
    MAX_MESSAGE,
    Content,
    Field,
    check_postable,
    content_of,
    parse,
    payload_of,
    render,
    typed_field,
)
from replicad.protocol.pigeon.verifier import authentic_message
from support.pigeon_messages import KEY, chain, follow_up, reference

hashes = st.binary(min_size=32, max_size=32)
words = st.text("abcXYZ019_-.=@&%", min_size=1, max_size=90)
strings = st.text(st.characters(codec="utf-8", exclude_characters="\n"), max_size=128)
REFERENCES = [
    ("USER.{}", "user"),
    ("TEXT.{}", "message"),
    ("FILE.{}", "blob"),
    ("@{}.ed25519", "user"),
    ("%{}.sha256", "message"),
    ("&{}.sha256", "blob"),
]
fields = st.builds(Field, words, strings, st.just("string")) | st.builds(
    lambda key, digest, form: Field(key, form[0].format(names.encode(digest)), form[1]),
    words,
    hashes,
    st.sampled_from(REFERENCES),
)


@st.composite
def contents(draw):
    depth, has_lipmaa = draw(st.integers(0, 10**15 - 1)), draw(st.booleans())
    prev = draw(hashes) if depth else None
    far = None
    if depth and has_lipmaa:
        far = draw(hashes if lipmaa(depth) < depth - 1 else st.sampled_from([None, prev]))
    body = tuple(draw(st.lists(fields, min_size=1, max_size=5)))
    return Content(
        draw(hashes), depth, draw(words), body, prev, far, has_lipmaa, draw(st.booleans())
    )


@given(contents(), st.binary(min_size=64, max_size=64))
def test_parse_undoes_render(content, signature):
    message = parse(render(content, signature))
    assert (content_of(message), message.signature) == (content, signature)


@given(contents(), st.data())
def test_render_undoes_parse_for_whatever_parses(content, data):
    text = bytearray(render(content, bytes(64)))
    at = data.draw(st.integers(0, len(text) - 1))
    text[at : at + data.draw(st.integers(0, 2))] = data.draw(st.binary(max_size=2))
    with suppress(Invalid):
        message = parse(bytes(text))
        assert render(content_of(message), message.signature) == text


@given(hashes)
def test_base32_is_crockfords_spelling_of_the_same_bits(data):
    table = str.maketrans("0123456789ABCDEFGHJKMNPQRSTVWXYZ", "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567")
    assert base64.b32decode(names.encode(data).translate(table) + "====") == data
    assert names.decode(names.encode(data).encode()) == data


@pytest.mark.parametrize("sigils", [False, True])
def test_no_changed_byte_passes_as_the_authors(sigils):
    text = chain(5, sigils=sigils)[4].text
    respelled = [text.removesuffix(b".sig.ed25519") if sigils else text + b".sig.ed25519"]
    for at in range(len(text)):
        respelled += [text[:at] + bytes([text[at] ^ bit]) + text[at + 1 :] for bit in (1, 32)]
    for changed in respelled:
        with pytest.raises(Invalid):
            authentic_message(KEY.public, changed)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"depth 4", b"depth 04", "expected `depth`"),
        (b"kind text", b"kind two words", "expected `kind`"),
        (b'"message 4"', b"message", "expected KEY"),
        (b"message 4", b"x" * 129, "over the limit of 128"),
        (b"message 4", b"caf\xe9", "not UTF-8"),
        (b'text:"message 4"\n', b'a:""\n' * 65, "65 keys"),
        (b'text:"message 4"\n', b"", "expected KEY"),
        (b"depth 4", b"depth 0", "must have NONE"),
        (b"depth 4", b"depth 5", "must be NONE or the same as prev"),
    ],
)
def test_a_malformed_message_is_refused_with_its_cause(old, new, cause):
    with pytest.raises(Invalid, match=cause):
        parse(chain(5)[4].text.replace(old, new))


def test_a_link_may_not_be_left_out():
    with pytest.raises(Invalid, match="must name depth 1"):
        follow_up(chain(4), lipmaa=None)
    with pytest.raises(Invalid, match="prev is NONE"):
        follow_up(chain(2), prev=None)


def test_the_largest_message_is_within_the_limit():
    body = (Field("k" * 90, "\U0001f426" * 128),) * 64
    assert len(follow_up(chain(4), kind="k" * 90, body=body, sigils=True).text) <= MAX_MESSAGE


def test_blobs_are_named_by_keys_and_values_but_not_strings():
    a, b, c = map(reference, (b"a", b"b", b"c"))
    message = follow_up([], body=(Field(a, "x"), Field("k", b, "blob"), Field("s", c)))
    assert [names.blob_name(blob) for blob in message.blobs] == [a, b]


def test_only_a_plain_text_message_has_its_string_as_payload():
    assert payload_of(follow_up([], text='say: "hi"').text) == b'say: "hi"'
    assert payload_of(follow_up([], kind="note").text) == b'text:"message 0"'


@pytest.mark.parametrize("value", ["x" * 129, "two\nlines", "two\rlines", "\udce9"])
def test_a_string_that_does_not_fit_points_to_attach(value):
    with pytest.raises(Refused, match="--attach"):
        check_postable("note", [Field("key", value)])


def test_a_typed_value_is_a_reference_only_if_it_is_a_whole_one():
    user = names.user_name(KEY.public)
    assert typed_field("by", user) == Field("by", user, "user")
    assert typed_field("by", user + "!").type == "string"


def test_an_id_may_be_typed_in_any_case_and_dialect():
    digits = names.encode(KEY.public)
    for typed in (f" user.{digits.lower()} ", f"@{digits}.ed25519", digits.replace("0", "O")):
        assert names.parse_user(typed) == KEY.public
    with pytest.raises(Invalid, match="52 base32 digits"):
        names.parse_user(f"USER.{digits[1:]}")
