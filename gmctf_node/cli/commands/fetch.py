import atexit
import functools
import gc
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from gmctf_node.cli.options import Json
from gmctf_node.cli.output import print_json, print_line, progress, size
from gmctf_node.logs import configure_logging, printable

_OBJECTS_BETWEEN_COLLECTIONS = 500_000

Server = Annotated[str, typer.Argument(metavar="AE@HOST:PORT", help="A node, or any PACS.")]
Study = Annotated[str, typer.Option("--study", metavar="UID", help="Study Instance UID.")]
Out = Annotated[
    Path, typer.Option("--out", metavar="FOLDER", help="Gets the folders preview and lossless.")
]
Preview = Annotated[bool, typer.Option("--preview", help="Fetch only the previews.")]
CallingTitle = Annotated[
    str, typer.Option("--calling-ae", metavar="AE", help="This machine's AE title.")
]
Timeout = Annotated[
    float, typer.Option(min=0.1, max=86400, metavar="SECONDS", help="The longest silence.")
]
UseTls = Annotated[bool, typer.Option("--tls", help="Use TLS. The next three options imply it.")]
Authority = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Trust this authority, not the system's.")
]
Certificate = Annotated[Path | None, typer.Option(metavar="FILE", help="Client certificate.")]
Key = Annotated[Path | None, typer.Option(metavar="FILE", help="The client certificate's key.")]


def command(
    server: Server,
    study: Study,
    out: Out,
    preview: Preview = False,
    calling_title: CallingTitle = "GMCTF_FETCH",
    timeout: Timeout = 60,
    tls: UseTls = False,
    ca: Authority = None,
    certificate: Certificate = None,
    key: Key = None,
    as_json: Json = False,
) -> None:
    """Retrieve a study over a slow link: its previews, or whatever is still missing."""
    from gmctf_node.layered.request import Layer
    from gmctf_node.remote.fetch.source import Source, parse_address, parse_title, tls_context
    from gmctf_node.remote.fetch.study import fetch

    configure_logging("warning")
    # Numba and pydicom make many objects that live for ever. Searching those for cycles would
    # take 0.2 s before the first image, and 0.4 s at exit.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    secured = tls_context(ca, certificate, key) if tls or ca or certificate or key else None
    source = Source(parse_address(server), parse_title(calling_title), secured, timeout)
    layer, files = (Layer.PREVIEW, "previews") if preview else (Layer.LOSSLESS, "originals")
    with _ending_on_interrupt(), _percent(f"Fetching {files}, percent") as show:
        report = fetch(source, study, out, layer, show)
    if as_json:
        error = {"error": "; ".join(report.failures)} if report.failures else {}
        print_json(asdict(report) | {"layer": layer} | error)
    elif report.files:
        print_line(
            f"{report.files} {files} in {report.folder}, {report.files_written} of them new; "
            f"{size(report.bytes_received)} received."
        )
        if report.without_preview:
            print_line(
                f"{report.without_preview} instances are no time sequence and have no preview."
            )
        if report.not_packed_yet:
            print_line(
                f"{report.not_packed_yet} instances are not packed yet and so have no preview."
            )
    for failure in report.failures:
        print(f"gmctf-node: {printable(failure)}", file=sys.stderr)
    raise typer.Exit(bool(report.failures))


@contextmanager
def _ending_on_interrupt() -> Iterator[None]:
    """A decoding thread may be compiling, or stuck behind an import that Ctrl-C cut short."""
    try:
        yield
    except KeyboardInterrupt:
        print("gmctf-node: interrupted; run the command again to resume", file=sys.stderr)
        os._exit(128 + signal.SIGINT)


@contextmanager
def _percent(label: str) -> Iterator[Callable[[float], None]]:
    """The bar is made when first needed, by which time the link is busy."""
    with ExitStack() as stack:
        bar = functools.cache(lambda: stack.enter_context(progress(label)))
        yield lambda share: bar()(int(100 * share), 100)
