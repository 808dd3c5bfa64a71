"""The options by which `fetch` and `pull` call another archive."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from gmctf_node.remote.server import Server

ServerAddress = Annotated[str, typer.Argument(metavar="AE@HOST:PORT", help="A node, or any PACS.")]
Timeout = Annotated[
    float, typer.Option(min=0.1, max=86400, metavar="SECONDS", help="The longest silence.")
]
UseTls = Annotated[bool, typer.Option("--tls", help="Use TLS. The next three options imply it.")]
Authority = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Trust this authority, not the system's.")
]
Certificate = Annotated[Path | None, typer.Option(metavar="FILE", help="Client certificate.")]
Key = Annotated[Path | None, typer.Option(metavar="FILE", help="The client certificate's key.")]


def server_at(
    address: str, calling_title: str, timeout: float, tls: bool, *files: Path | None
) -> "Server":
    """`files` are the authority, the certificate and its key."""
    from gmctf_node.remote.server import Server, parse_address, parse_title, tls_context

    secured = tls_context(*files) if tls or any(files) else None
    return Server(parse_address(address), parse_title(calling_title), secured, timeout)
