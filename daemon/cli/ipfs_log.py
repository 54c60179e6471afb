"""The commands that only ipfs-log feeds have."""

import os

import click

from ...protocol.text import decode_text
from .frame import Cli, Group, add_grant, feed_argument, pass_cli, read_stdin

group = Group(
    "ipfs-log",
    help="Logs that several machines append to.",
    example="replicad create events --kind ipfs-log\nreplicad ipfs-log heads events",
)


@group.command(
    "add",
    example="""replicad ipfs-log add events '{"door": 7, "open": true}'\n"""
    "replicad ipfs-log add events - < event.json",
    context_settings={"ignore_unknown_options": True},  # -1 is a value
)
@feed_argument
@click.argument("dag_json")
@pass_cli
def add(cli: Cli, feed: str, dag_json: str) -> None:
    """Append a structured value, and print the entry's CID. A - reads standard input."""
    text = decode_text(b"".join(read_stdin()) if dag_json == "-" else os.fsencode(dag_json))
    added = cli.client.call("ipfs-log.add", feed=feed, payloads=[text])
    cli.result({"cid": added["cids"][0], "length": added["length"]}, added["cids"][0])


@group.command("heads", example="replicad ipfs-log heads events")
@feed_argument
@pass_cli
def heads(cli: Cli, feed: str) -> None:
    """Print the CIDs of the entries that no other entry follows, newest first."""
    found = cli.client.call("ipfs-log.heads", feed=feed)
    cli.result(found, *found["heads"])


add_grant(group)
