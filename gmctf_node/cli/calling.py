"""The options by which `fetch` and `pull` call another archive."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gmctf_node.cli.options import PATH, flag, gathered

if TYPE_CHECKING:
    from gmctf_node.remote.server import Server

ServerFor = Callable[[str], "Server"]
"""Takes the title to call with."""


def _server_for(
    address: str,
    timeout: float,
    tls: bool,
    ca: Path | None,
    certificate: Path | None,
    key: Path | None,
) -> ServerFor:
    if math.isnan(timeout):  # it passes click's test of the range
        raise click.BadParameter("nan is not a number.", param_hint="'--timeout'")

    def server(calling_title: str) -> "Server":
        from gmctf_node.remote.server import Server, parse_address, parse_title, tls_context

        secured = tls_context(ca, certificate, key) if tls or ca or certificate or key else None
        return Server(parse_address(address), parse_title(calling_title), secured, timeout)

    return server


server = gathered(
    "server_for",
    _server_for,
    click.argument("address", metavar="AE@HOST:PORT", help="A node, or any PACS."),
    click.option(
        "--timeout",
        type=click.FloatRange(0.1, 86400),
        default=60,
        show_default=True,
        metavar="SECONDS",
        help="The longest silence.",
    ),
    flag("--tls", help="Use TLS. The next three options imply it."),
    click.option("--ca", type=PATH, metavar="FILE", help="Trust this authority, not the system's."),
    click.option("--certificate", type=PATH, metavar="FILE", help="Client certificate."),
    click.option("--key", type=PATH, metavar="FILE", help="The client certificate's key."),
)
