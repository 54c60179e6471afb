"""Pigeon messages: their text, their links, and what peers say about them."""
