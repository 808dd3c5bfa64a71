"""The `gmctf-node` command. Commands import the node inside their bodies, so --help is quick."""

import atexit
import gc
import json
import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import click

from gmctf_node.errors import NodeError
from gmctf_node.logs import printable

COMMANDS = (
    *("demo", "serve", "worker", "check-config", "hash-password", "status"),
    *("recompress", "verify", "backup", "reindex"),
    *("list", "import", "pull", "export", "fetch", "correct", "delete"),
)
_MODULES = {"list": "list_", "import": "import_"}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)  # by task, not by alphabet

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:  # click would give it the status of a failure
            sys.exit(128 + signal.SIGINT)


def build_app(names: Sequence[str] = COMMANDS) -> click.Group:
    app = _Commands(
        help="A DICOM archive node for dynamic cardiac CT and MR. Not a certified medical device."
    )
    for name in names:
        module = _MODULES.get(name, name.replace("-", "_"))
        command = import_module(f"{__name__}.commands.{module}").command
        # A summary that is given is wrapped; one that is left to the library is cut short.
        command.short_help = command.help.split("\n\n")[0]
        app.add_command(command, name)
    return click.version_option(package_name="gmctf-node", message="%(prog)s %(version)s")(app)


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
