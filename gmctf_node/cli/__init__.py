"""The `gmctf-node` command. Commands import the node inside their bodies, so --help is quick."""

import atexit
import gc
import json
import os
import sys
from typing import Annotated

import typer

from gmctf_node.cli.commands import (
    backup,
    check_config,
    correct,
    delete,
    demo,
    export,
    fetch,
    hash_password,
    import_,
    list_,
    pull,
    recompress,
    reindex,
    serve,
    status,
    verify,
    worker,
)
from gmctf_node.errors import NodeError
from gmctf_node.logs import printable

app = typer.Typer(
    help="A DICOM archive node for dynamic cardiac CT and MR. Not a certified medical device.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # its tracebacks show local variables, and so patient data
    rich_markup_mode=None,
)
_COMMANDS = {
    "demo": demo,
    "serve": serve,
    "worker": worker,
    "check-config": check_config,
    "hash-password": hash_password,
    "status": status,
    "recompress": recompress,
    "verify": verify,
    "backup": backup,
    "reindex": reindex,
    "list": list_,
    "import": import_,
    "pull": pull,
    "export": export,
    "fetch": fetch,
    "correct": correct,
    "delete": delete,
}
for _name, _module in _COMMANDS.items():
    # A summary that is given is wrapped; one that is left to the library is cut short.
    app.command(_name, short_help=_module.command.__doc__.split("\n\n")[0])(_module.command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"gmctf-node {version('gmctf-node')}")
        raise typer.Exit


@app.callback()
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
    try:
        app(prog_name="gmctf-node")
    except NodeError as error:
        if "--json" in sys.argv:
            print(json.dumps({"error": str(error)}))
        sys.exit(f"gmctf-node: {printable(str(error))}")
