"""Pippin files built straight from the format's description, with none of replicad's code."""

import hashlib
import struct
from dataclasses import dataclass

EXPECTED = {
    "20160815": "72a7cfd83c8a1f33723ad863a5ce3db9bfb73574cae9c5130f543390ac1ff998",
    "20160815-partid": "5627c6820cbc498b8a6f84ecc103e4753929863b5e82dee107382126bce9879c",
    "20160516-partid": "5627c6820cbc498b8a6f84ecc103e4753929863b5e82dee107382126bce9879c",
}
"""The state sums of the repositories among the vectors."""


def blake(data):
    return hashlib.blake2b(data, digest_size=32).digest()


def pad(data):
    return data + bytes(-len(data) % 16)


def u64(number):
    return number.to_bytes(8)


def sealed(data):
    return data + blake(data)


def header(file_type, blocks=b"", version=20160815, name=b"stock"):
    start = b"PIPPIN%s%d" % (file_type, version) + name.ljust(16, b"\0")
    start = sealed(start + blocks + pad(b"HSUM BLAKE2 16"))
    return start + (pad(b"COMMIT LOG") if file_type == b"CL" else b"")


@dataclass
class Model:
    """A state, with all of its records."""

    records: dict
    parents: tuple = ()
    timestamp: int = 1000
    text: bytes = b""
    flags: int = 0
    extension: bytes = b""

    def __post_init__(self):
        self.number = max((parent.number + 1 for parent in self.parents), default=0)
        sums = b"".join(parent.sum for parent in self.parents)
        meta = b"CNUM" + struct.pack(">Iq", self.number, self.timestamp) + sums + self.text
        total = int.from_bytes(blake(meta))
        for record, value in self.records.items():
            total ^= int.from_bytes(blake(u64(record) + value))
        self.sum = total.to_bytes(32)

    def child(self, changes, *others, **meta):
        """None deletes."""
        records = {**self.records, **changes}
        records = {record: value for record, value in records.items() if value is not None}
        return Model(records, (self, *others), **meta)

    def snapshot(self, version=20160815):
        data = b"SNAPSH%cU" % len(self.parents) + self._meta(version) + u64(len(self.records))
        data += b"".join(
            b"ELEMENT\0" + u64(record) + b"BYTES\0\0\0" + _value(record, value)
            for record, value in self.records.items()
        )
        return sealed(data + b"STATESUM" + u64(len(self.records)) + self.sum)

    def commit(self, version=20160815):
        before, changes = self.parents[0].records, []
        for record in sorted({*before, *self.records}):
            if record not in self.records:
                changes.append(b"ELT DEL\0" + u64(record))
            elif before.get(record) != self.records[record]:
                marker = b"ELT REPL" if record in before else b"ELT INS\0"
                value = _value(record, self.records[record])
                changes.append(marker + u64(record) + b"ELT DATA" + value)
        marker = b"COMMIT" if len(self.parents) == 1 else b"MERGE%c" % len(self.parents)
        start = marker + b"\0U" + self._meta(version) + u64(len(changes))
        return sealed(start + b"".join(changes) + self.sum)

    def _meta(self, version):
        flags = struct.pack(">cBH", b"F", len(self.extension) // 8, self.flags)
        return b"".join(
            (
                struct.pack(">q", self.timestamp),
                flags if version == 20160815 else b"CNUM",
                self.number.to_bytes(4),
                b"XMTT" if self.text else b"XM\0\0",
                len(self.text).to_bytes(4),
                self.extension,
                pad(self.text),
                *(parent.sum for parent in self.parents),
                b"ELEMENTS",
            )
        )


def _value(record, value):
    return u64(len(value)) + pad(value) + blake(u64(record) + value)


def write_repository(folder, root, commits, number=0, blocks=b"", version=20160815, base="stock"):
    folder.mkdir(exist_ok=True)
    snapshot = header(b"SS", blocks, version) + root.snapshot(version)
    log = header(b"CL", blocks, version) + b"".join(state.commit(version) for state in commits)
    (folder / f"{base}-ss{number}.pip").write_bytes(snapshot)
    (folder / f"{base}-ss{number}-cl0.piplog").write_bytes(log)
    return folder


def forge(state, target):
    """Records to add to `state` so that its sum becomes `target`, by Gaussian elimination."""
    basis = {}
    for record in range(10**6, 10**6 + 400):
        vector, used = int.from_bytes(blake(u64(record) + b"forged")), {record}
        while vector and vector.bit_length() in basis:
            other, others = basis[vector.bit_length()]
            vector, used = vector ^ other, used ^ others
        if vector:
            basis[vector.bit_length()] = vector, used
    gap, used = int.from_bytes(state.sum) ^ int.from_bytes(target), set()
    while gap:
        other, others = basis[gap.bit_length()]
        gap, used = gap ^ other, used ^ others
    return dict.fromkeys(used, b"forged")
