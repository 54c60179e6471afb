"""The command line. Modules here import little at the top: a command must start quickly."""
