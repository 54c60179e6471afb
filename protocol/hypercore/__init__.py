"""Hypercore: a signed Merkle tree over a list of blocks."""
