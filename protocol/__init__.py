"""Bytes in, values out: no trio, sockets, files or clock. Internal to replicad."""
