"""Transparency logs: signed checksums in an RFC 6962 tree, under heads that witnesses cosign."""
