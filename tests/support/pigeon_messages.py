"""Pigeon messages made to order, sound or not."""

from hashlib import sha256

from replicad.protocol.pigeon.lipmaa import lipmaa
from replicad.protocol.pigeon.message import Content, Field, sign
from replicad.protocol.pigeon.names import blob_name
from support.feeds import key_of

KEY = key_of("pigeon author")


def follow_up(messages, key=KEY, text=None, **changes):
    """The message after `messages`, with `changes` made to its content before it is signed."""
    depth = len(messages)
    links_far = depth and lipmaa(depth) < depth - 1 and changes.get("has_lipmaa", True)
    content = Content(
        key.public,
        depth,
        "text",
        (Field("text", text or f"message {depth}"),),
        messages[-1].id if messages else None,
        messages[lipmaa(depth)].id if links_far else None,
    )
    return sign(content._replace(**changes), key)


def chain(length, start=(), **options):
    messages = list(start)
    while len(messages) < length:
        messages.append(follow_up(messages, **options))
    return messages


def reference(content):
    return blob_name(sha256(content).digest())


def attaching(*contents):
    return tuple(Field(f"file{at}", reference(each), "blob") for at, each in enumerate(contents))


def file_of(messages):
    return b"\n".join(message.text + b"\n" for message in messages)


def bundle_of(folder, messages, files=None):
    folder.mkdir(parents=True)
    for name, content in {"messages.pgn": file_of(messages), **(files or {})}.items():
        (folder / name).write_bytes(content)
    return folder


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix != ".synced"}


def _crlf(data):
    return data.replace(b"\n", b"\r\n")


HANDLED = {
    "crlf": _crlf,
    "crlf twice": lambda data: _crlf(_crlf(data)),
    "bom": lambda data: b"\xef\xbb\xbf" + data,
    "utf-16": lambda data: _crlf(data).decode().encode("utf-16"),
    "utf-16-be unmarked": lambda data: data.decode().encode("utf-16-be"),
    "blank lines": lambda data: b"\n" + data.replace(b"\n\nauthor", b"\n\n \n\nauthor") + b"\n\n",
    "no blank lines": lambda data: data.replace(b"\n\n", b"\n"),
    "trailing spaces": lambda data: data.replace(b"\n", b" \t\n"),
    "no last newline": lambda data: data[:-1],
    "ctrl-z": lambda data: data + b"\x1a",
}
"""What Windows and editors do to a file of messages."""

TWINS = b"twin 29323", b"twin 273411"
"""Two blobs with the same short file name."""
