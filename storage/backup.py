"""Backing up and restoring a node's keys, and the links of its feeds."""

import contextlib
import os
from pathlib import Path

from ..protocol.errors import Damaged, Invalid, Refused
from ..protocol.keys import KeyPair
from . import state
from .disk import Disk
from .folder import DataFolder
from .keyring import Backup, FeedKeys, Keyring, NodeKeys
from .links import Link, free_name
from .shelf import Record


def back_up(root: Path, target: Path) -> Backup:
    """Only reads the data folder, so the daemon may be running."""
    with contextlib.closing(Disk()) as disk:
        keyring = Keyring(disk, root / "keys")
        if not (node_key := keyring.node_key()):
            raise Refused(f"{root} has no keys yet: they are made when the daemon first starts")
        found = _earlier_keys(target, node_key)
        for link, keys in _feeds(root, keyring, strict=True).items():
            if keys.secret or keys.origin or link not in found:
                found[link] = keys.sealed()
        feeds = list(found.values())
        backup = Backup("replicad-keys-1", NodeKeys.of(node_key), feeds)
        state.save(disk, target, backup)
    return backup


def _earlier_keys(target: Path, node_key: KeyPair) -> dict[str, FeedKeys]:
    """A backup replaces only this node's own earlier one, and drops no key from it."""
    if not os.path.lexists(target):
        return {}
    with contextlib.suppress(Damaged, IsADirectoryError):
        if (earlier := state.load(target, Backup)) and earlier.node.key(target) == node_key:
            return {keys.link: keys for keys in earlier.feeds if keys.secret or keys.origin}
    raise Refused(f"{target} exists, and is no backup of this node: name another file")


def restore(root: Path, source: Path) -> tuple[Backup, bool]:
    """Returns the feeds that were added, and whether the node now has the backup's id."""
    try:
        backup = state.load(source, Backup)
    except Damaged as error:
        raise Invalid(f"this is no backup from `replicad keys backup`: {error}") from None
    if backup is None:
        raise Refused(f"{source} doesn't exist")
    node_key = backup.node.key(source)
    links = [Link.parse(keys.checked(source).link) for keys in backup.feeds]
    with contextlib.closing(DataFolder(root, Disk())) as folder:
        keyring, added = folder.keyring, []
        present = _feeds(root, keyring, strict=False)
        # A node that already has feeds may have signed entries under its own id, and keeps it.
        if not present or not _has_node_key(keyring):
            keyring.save_node_key(node_key)
        for keys, link in zip(backup.feeds, links, strict=True):
            here = present.get(str(link))
            if here and (here.secret or here.origin or not (keys.secret or keys.origin)):
                continue
            taken = {found.name.casefold() for found in present.values()}
            name = here.name if here else free_name(keys.name, link, taken)
            restored = present[str(link)] = FeedKeys(name, str(link), keys.secret, keys.origin)
            record = Record(str(link), recovering=bool(keys.secret or keys.origin))
            state.save(folder.disk, folder.state("feeds", f"{name}.json"), record)
            if keys.secret or keys.origin:
                keyring.save(restored)
            added.append(restored)
        return Backup(backup.format, backup.node, added), keyring.node_key() == node_key


def _has_node_key(keyring: Keyring) -> bool:
    try:
        return keyring.node_key() is not None
    except Damaged:
        return False


def _feeds(root: Path, keyring: Keyring, *, strict: bool) -> dict[str, FeedKeys]:
    feeds = {}
    for path in sorted((root / "state" / "feeds").glob("[!.]*.json")):
        with contextlib.suppress(Damaged):  # its keys, which matter, are read below
            if (record := state.load(path, Record)) and not record.discard:
                feeds[record.link] = FeedKeys(path.stem, record.link)
    for name in keyring.names():
        with contextlib.suppress(*[] if strict else [Damaged]):  # a restore replaces such keys
            if keys := keyring.load(name):
                feeds[keys.link] = keys
    return feeds
