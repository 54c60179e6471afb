"""Amounts of bytes, as people write and read them."""

import re

from .errors import Invalid


def parse_size(text: str) -> int:
    """`500`, `64k` and `2 MiB` count in powers of 1,024; `10 MB` in powers of 1,000."""
    match = re.fullmatch(
        r"([0-9]{1,15}(?:\.[0-9]+)?) *(?:([kmgt])(i?)(b?)|b?)", text.strip().lower()
    )
    if not match:
        raise Invalid(f"{text[:40]!r} is not a size: write it like 65536, 64KiB or 10MB")
    number, prefix, binary, unit = match.groups()
    base = 1000 if unit and not binary else 1024
    return min(2**62, int(float(number) * base ** ("kmgt".index(prefix) + 1 if prefix else 0)))


def format_size(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.{1 if size < 9.95 and unit != 'B' else 0}f} {unit}"
        size /= 1000
    return f"{size:.1f} TB"
