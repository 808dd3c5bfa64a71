import functools
import gc
import importlib
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from gmctf_node.cli.calling import (
    Authority,
    Certificate,
    Key,
    ServerAddress,
    Timeout,
    UseTls,
    server_at,
)
from gmctf_node.cli.options import Json
from gmctf_node.cli.output import print_json, print_line, progress, size
from gmctf_node.errors import NodeError
from gmctf_node.logs import configure_logging, printable
from gmctf_node.progress import Progress

_OBJECTS_BETWEEN_COLLECTIONS = 500_000
_NOT_NEEDED = ("gdcm", "PIL", "openjpeg", "pylibjpeg", "requests", "tqdm")

Study = Annotated[str, typer.Option("--study", metavar="UID", help="Study Instance UID.")]
Out = Annotated[
    Path, typer.Option("--out", metavar="FOLDER", help="Gets quick/, preview/ or lossless/.")
]
Preview = Annotated[bool, typer.Option("--preview", help="Fetch only the previews.")]
Quick = Annotated[bool, typer.Option("--quick", help="Fetch only the quick look.")]
CallingTitle = Annotated[
    str, typer.Option("--calling-ae", metavar="AE", help="This machine's AE title.")
]


def command(
    address: ServerAddress,
    study: Study,
    out: Out,
    preview: Preview = False,
    quick: Quick = False,
    calling_title: CallingTitle = "GMCTF_FETCH",
    timeout: Timeout = 60,
    tls: UseTls = False,
    ca: Authority = None,
    certificate: Certificate = None,
    key: Key = None,
    as_json: Json = False,
) -> None:
    """Retrieve a study in layers, over a slow link."""
    if quick and preview:
        raise NodeError("give either --quick or --preview")
    configure_logging("warning")
    # The libraries make many objects that live for ever; searching those for cycles is slow.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    _load_pydicom_lightly()
    from gmctf_node.layered.request import Layer
    from gmctf_node.remote.fetch.study import RESULTS, fetch

    server = server_at(address, calling_title, timeout, tls, ca, certificate, key)
    layer = Layer.QUICK if quick else Layer.PREVIEW if preview else Layer.LOSSLESS
    files = RESULTS[layer]
    with _ending_on_interrupt(), _late_progress(f"Fetching {files}") as show:
        report = fetch(server, study, out, layer, show)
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


def _load_pydicom_lightly() -> None:
    """pydicom imports each optional library that it finds, while the link stands idle."""
    hidden = [name for name in _NOT_NEEDED if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        importlib.import_module("pydicom")
    finally:
        for name in hidden:
            del sys.modules[name]


@contextmanager
def _ending_on_interrupt() -> Iterator[None]:
    """A decoding thread may be compiling, or stuck behind an import that Ctrl-C cut short."""
    try:
        yield
    except KeyboardInterrupt:
        print("gmctf-node: interrupted; run the command again to resume", file=sys.stderr)
        os._exit(128 + signal.SIGINT)


@contextmanager
def _late_progress(label: str) -> Iterator[Progress]:
    """The bar is made when first needed, by which time the link is busy."""
    with ExitStack() as stack:
        bar = functools.cache(lambda: stack.enter_context(progress(label)))
        yield lambda done, total: bar()(done, total)
