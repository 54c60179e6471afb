"""Disks that lose power, fill up or fail to sync."""

import errno
import os
import random
from dataclasses import dataclass, field

from replicad.storage.disk import Disk

SECTOR = 512


@dataclass(eq=False)
class _Inode:
    """A file's bytes, or a folder's names, as last synced; and the changes since."""

    synced: bytes | dict
    pending: list = field(default_factory=list)


class PowerLossDisk(Disk):
    """A real disk that also tracks what would survive a power cut under `root`.

    `on_boundary` is called after every change and every sync; it may call `crash_image`.
    """

    def __init__(self, root, on_boundary=lambda: None):
        super().__init__()
        self.on_boundary = on_boundary
        self._root = root
        self._inodes = {}
        root.mkdir(parents=True, exist_ok=True)
        self._adopt(root)

    def crash_image(self, target, seed):
        """Write one state that a power cut now could leave.

        Each unsynced sector, file size and change of name is kept or lost on its own.
        """
        rng = random.Random(seed)
        self._restore(self._inodes[self._root], target, rng, rng.choice([0, 0.5, 0.5, 0.9, 1]))

    def _adopt(self, path):
        if path.is_dir():
            kept = [p for p in path.iterdir() if p.name != "index" and not p.is_socket()]
            inode = _Inode({child.name: self._adopt(child) for child in kept})
        else:
            inode = _Inode(path.read_bytes())
        self._inodes[path] = inode
        return inode

    def _restore(self, inode, target, rng, keep):
        state = _replay(inode, lambda: rng.random() < keep)
        if isinstance(state, dict):
            target.mkdir(parents=True)
            for name, child in state.items():
                self._restore(child, target / name, rng, keep)
        else:
            target.write_bytes(state)

    def _note(self, path, change):
        if path in self._inodes:
            self._inodes[path].pending.append(change)
            self.on_boundary()

    def _add(self, path, inode):
        if path.parent in self._inodes:
            self._inodes[path] = inode
            self._note(path.parent, {path.name: inode})

    def _settle(self, path):
        if inode := self._inodes.get(path):
            inode.synced, inode.pending = _replay(inode, lambda: True), []
            self.on_boundary()

    def _mkdir(self, path, mode):
        super()._mkdir(path, mode)
        self._add(path, _Inode({}))

    def _create(self, path, mode):
        super()._create(path, mode)
        self._add(path, _Inode(b""))

    def _rename(self, source, target):
        super()._rename(source, target)
        if source not in self._inodes:
            return
        for path in [path for path in self._inodes if path.is_relative_to(source)]:
            self._inodes[target / path.relative_to(source)] = self._inodes.pop(path)
        if source.parent == target.parent:
            self._note(target.parent, {source.name: None, target.name: self._inodes[target]})
            return
        # A rename is atomic, also between folders; this model takes it as done at once.
        for folder in (source.parent, target.parent):
            inode = self._inodes[folder]
            inode.synced, inode.pending = _replay(inode, lambda: True), []
        del self._inodes[source.parent].synced[source.name]
        self._inodes[target.parent].synced[target.name] = self._inodes[target]
        self.on_boundary()

    def _delete(self, path):
        super()._delete(path)
        self._inodes.pop(path, None)
        self._note(path.parent, {path.name: None})

    def write(self, path, offset, data):
        super().write(path, offset, data)
        self._note(path, (offset, bytes(data)))

    def punch(self, path, offset, size):
        super().punch(path, offset, size)
        self._note(path, (offset, bytes(max(0, min(size, path.stat().st_size - offset)))))

    def truncate(self, path, size):
        super().truncate(path, size)
        self._note(path, size)

    def sync(self, path):
        self._settle(path)

    def sync_folder(self, path):
        self._settle(path)


def _replay(inode, survives):
    if isinstance(inode.synced, dict):
        names = dict(inode.synced)
        for change in inode.pending:
            if survives():
                names.update(change)
        return {name: child for name, child in names.items() if child}
    content = bytearray(inode.synced)
    for change in inode.pending:
        if isinstance(change, int):
            if survives():
                content = content[:change].ljust(change, b"\0")
            continue
        offset, data = change
        end = offset + len(data)
        if data and survives():  # the new size can arrive without the bytes
            content = content.ljust(end, b"\0")
        for sector in range(offset - offset % SECTOR, end, SECTOR):
            start, stop = max(sector, offset), min(sector + SECTOR, end)
            if start < stop and survives():
                content = content.ljust(stop, b"\0")
                content[start:stop] = data[start - offset : stop - offset]
    return bytes(content)


class FailingDisk(Disk):
    """Fails once `writes_left` or `syncs_left` has run down to 0. None means never."""

    writes_left = None
    syncs_left = None
    failures = 0

    def heal(self):
        self.writes_left = self.syncs_left = None

    def write(self, path, offset, data):
        if self.writes_left == 0:
            super().write(path, offset, data[: len(data) // 2])
            self._fail(errno.ENOSPC, path)
        if self.writes_left:
            self.writes_left -= 1
        super().write(path, offset, data)

    def sync(self, path):
        if self.syncs_left == 0:
            self._fail(errno.EIO, path)
        if self.syncs_left:
            self.syncs_left -= 1
        super().sync(path)

    def _fail(self, code, path):
        self.failures += 1
        raise OSError(code, os.strerror(code), str(path))
