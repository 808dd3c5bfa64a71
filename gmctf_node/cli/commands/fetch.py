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

import click

from gmctf_node.cli import calling, options
from gmctf_node.cli.output import print_json, print_line, progress, size
from gmctf_node.errors import NodeError
from gmctf_node.logs import configure_logging, printable
from gmctf_node.progress import Progress

_OBJECTS_BETWEEN_COLLECTIONS = 500_000
_NOT_NEEDED = ("numpy", "jpeg_ls", "gdcm", "PIL", "openjpeg", "pylibjpeg", "requests", "tqdm")


@click.command
@click.option("--study", required=True, metavar="UID", help="Study Instance UID.")
@click.option(
    "--out",
    required=True,
    type=options.PATH,
    metavar="FOLDER",
    help="Gets quick/, preview/ or lossless/.",
)
@options.flag("--preview", help="Fetch only the previews.")
@options.flag("--quick", help="Fetch only the quick look.")
@click.option(
    "--calling-ae",
    default="GMCTF_FETCH",
    show_default=True,
    metavar="AE",
    help="This machine's AE title.",
)
@calling.server
@options.json
def command(
    study: str,
    out: Path,
    preview: bool,
    quick: bool,
    calling_ae: str,
    server_for: calling.ServerFor,
    as_json: bool,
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

    server = server_for(calling_ae)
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
    sys.exit(bool(report.failures))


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
