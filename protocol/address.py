"""TCP addresses as people write them."""

import re
from ipaddress import ip_address
from typing import NamedTuple, Self

from .errors import Invalid


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, *, to_listen: bool = False) -> Self:
        match = re.fullmatch(
            r"(?:\[([0-9a-f:.]+(?:%[\w.-]+)?)\]|([\w.-]{1,253})):([0-9]{1,9})", text.strip().lower()
        )
        if not match:
            raise Invalid(
                f"{text[:80]!r} is not an address: write HOST:PORT, such as 127.0.0.1:7401"
                " or [::1]:7401"
            )
        host, port, lowest = match[1] or match[2], int(match[3]), 0 if to_listen else 1
        if not lowest <= port <= 65535:
            raise Invalid(f"a port is from {lowest} to 65535, not {port}")
        try:
            host.encode("idna")
        except UnicodeError:
            raise Invalid(f"{host[:80]!r} is not a host name") from None
        return cls(host, port)

    @property
    def is_loopback(self) -> bool:
        try:
            return ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"
