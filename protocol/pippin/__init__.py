"""Pippin's files, and the rules by which signed commits become one shared state."""
