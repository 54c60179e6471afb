"""Blocking disk code, with no network. Internal to replicad."""
