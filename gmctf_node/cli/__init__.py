"""The `gmctf-node` command. Commands import the node inside their bodies, so --help is quick."""

import atexit
import gc
import json
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from gmctf_node.errors import NodeError
from gmctf_node.logs import printable

COMMANDS = (
    *("demo", "serve", "worker", "check-config", "hash-password", "status"),
    *("recompress", "verify", "backup", "reindex"),
    *("list", "import", "pull", "export", "fetch", "correct", "delete"),
)
_MODULES = {"list": "list_", "import": "import_"}


def build_app(names: Sequence[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        help="A DICOM archive node for dynamic cardiac CT and MR. Not a certified medical device.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,  # its tracebacks show local variables, and so patient data
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for name in names:
        module = _MODULES.get(name, name.replace("-", "_"))
        command = import_module(f"{__name__}.commands.{module}").command
        # A summary that is given is wrapped; one that is left to the library is cut short.
        app.command(name, short_help=(command.__doc__ or "").split("\n\n")[0])(command)
    return app


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"gmctf-node {version('gmctf-node')}")
        raise typer.Exit


def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    os.umask(0o077)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # parallel work is done by processes
    atexit.register(gc.freeze)  # or Python spends 0.2 s on cycles in memory that it then drops
    named = [name for name in sys.argv[1:2] if name in COMMANDS]  # the others would only cost time
    try:
        build_app(named or COMMANDS)(prog_name="gmctf-node")
    except NodeError as error:
        if "--json" in sys.argv:
            print(json.dumps({"error": str(error)}))
        sys.exit(f"gmctf-node: {printable(str(error))}")
