"""ipfs-log: signed v3 entries from many writers, linked into one graph."""
