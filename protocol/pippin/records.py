"""Record ids and JSON lines, as people type and save them. Light enough for the command line."""

import base64
import json
import re
from collections.abc import Iterable, Iterator

from ..errors import Invalid
from ..text import as_utf8
from .sums import MAX_ID

_ID = re.compile(r"\s*(?:([0-9]{1,40})|0[xX]([0-9a-fA-F]{1,32}))\s*")
_CONTENTS = ("text", "base64", "value", "delete")


def parse_id(given: object) -> int:
    """A number, or one in a string: not every JSON library can write 64 bits as a number."""
    number = given
    if isinstance(given, str) and (match := _ID.fullmatch(given)):
        number = int(match[1]) if match[1] else int(match[2], 16)
    if not isinstance(number, int) or isinstance(number, bool) or not 0 <= number <= MAX_ID:
        raise Invalid(f"a record's id is a whole number from 0 to 2^64 - 1, not {given!r:.60}")
    return number


def parse_record(item: object) -> tuple[int, bytes | None]:
    """An object with `id` and one of `_CONTENTS`. None stands for a deletion."""
    keys = [key for key in _CONTENTS if key in item] if isinstance(item, dict) else []
    if not isinstance(item, dict) or "id" not in item or len(keys) != 1:
        raise Invalid('a record is an object with "id" and one of ' + _quoted(_CONTENTS))
    if unknown := sorted(item.keys() - {"id", *_CONTENTS}):
        raise Invalid(f'{_quoted(unknown):.80} would be lost: put further fields inside "value"')
    record, key, content = parse_id(item["id"]), keys[0], item[keys[0]]
    if key == "delete":
        if content is not True:
            raise Invalid('"delete" can only be true')
        return record, None
    if key == "value" and not isinstance(content, str):
        try:
            content = json.dumps(content, ensure_ascii=False, separators=",:", allow_nan=False)
        except ValueError:
            raise Invalid('"value" has a number that JSON can\'t hold') from None
    if not isinstance(content, str):
        raise Invalid(f'"{key}" must be a string')
    try:
        return record, base64.b64decode(
            content, validate=True
        ) if key == "base64" else content.encode()
    except ValueError:
        raise Invalid(
            f'"{key}" is not valid {"base64" if key == "base64" else "Unicode"}'
        ) from None


def parse_lines(chunks: Iterable[bytes]) -> Iterator[tuple[int, bytes | None]]:
    """One record a line. Blank lines are passed over, and an id may be used only once."""
    seen: dict[int, int] = {}
    for number, line in enumerate(b"".join(as_utf8(chunks)).splitlines(), 1):
        try:
            # Files that were joined with `cat` have a byte-order mark at each seam.
            if not (text := line.decode().lstrip("\ufeff").strip()):
                continue
            record, value = parse_record(json.loads(text))
        except UnicodeDecodeError:
            raise Invalid(f"line {number} is not UTF-8: save the file as UTF-8") from None
        except json.JSONDecodeError as error:
            raise Invalid(
                f"line {number}, column {error.colno}, is not JSON: {error.msg}"
            ) from None
        except (ValueError, RecursionError):
            raise Invalid(f"line {number} has too long a number, or nests too deep") from None
        except Invalid as error:
            raise Invalid(f"line {number}: {error}") from None
        if seen.setdefault(record, number) != number:
            raise Invalid(f"lines {seen[record]} and {number} both have the id {record}")
        yield record, value


def _quoted(keys: Iterable[str]) -> str:
    return ", ".join(map(json.dumps, keys))
