"""DAG-JSON: how people type and read structured payloads."""

import base64
import json
from typing import Any, NoReturn

from ..errors import Invalid
from . import cid, dagcbor


def to_cbor(text: str) -> bytes:
    """The DAG-CBOR of the value that `text` spells."""
    try:
        value = json.loads(text, object_pairs_hook=_read_map, parse_constant=_refuse_constant)
    except json.JSONDecodeError as error:
        hint = ' (text needs quotes, as in "hello")' if text[error.pos :][:1].isalpha() else ""
        place = f"line {error.lineno}, column {error.colno}"
        raise Invalid(f"not DAG-JSON: {error.msg} at {place}{hint}") from None
    except RecursionError:
        raise Invalid(f"a value is nested deeper than the limit of {dagcbor.MAX_DEPTH}") from None
    except ValueError:
        raise Invalid("a whole number in DAG-CBOR has at most 64 bits") from None
    return dagcbor.encode(value)


def from_cbor(data: bytes) -> object:
    """Plain values that any JSON encoder writes as the DAG-JSON of `data`."""
    return _plain(dagcbor.decode(data))


def dumps(data: bytes) -> str:
    return json.dumps(from_cbor(data), ensure_ascii=False, separators=(",", ":"))


def _plain(value: object) -> object:
    if isinstance(value, dagcbor.Link):
        return {"/": cid.to_text(value.cid)}
    if isinstance(value, bytes):
        return {"/": {"bytes": base64.b64encode(value).decode().rstrip("=")}}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(value[key]) for key in sorted(value)}
    return value


def _read_map(pairs: list[tuple[str, Any]]) -> object:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise Invalid("a DAG-JSON map has the same key twice")
    inner = fields.get("/") if len(fields) == 1 else None
    if isinstance(inner, str):
        return dagcbor.Link(cid.from_text(inner))
    if isinstance(inner, dict) and list(inner) == ["bytes"] and isinstance(inner["bytes"], str):
        digits = inner["bytes"].rstrip("=")
        try:
            return base64.b64decode(digits + "=" * (-len(digits) % 4), validate=True)
        except ValueError:
            raise Invalid(f"DAG-JSON bytes are base64, and {digits[:40]!r} isn't") from None
    return fields


def _refuse_constant(name: str) -> NoReturn:
    raise Invalid(f"DAG-JSON has no {name}")
