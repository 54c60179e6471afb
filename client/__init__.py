"""The Python client of the control socket."""
