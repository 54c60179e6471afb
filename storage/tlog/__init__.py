"""Transparency logs on disk."""
