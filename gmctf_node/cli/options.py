"""The options that commands share, and the settings they lead to."""

import functools
import inspect
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gmctf_node.logs import configure_logging

if TYPE_CHECKING:
    from gmctf_node.settings import Settings

Command = Callable[..., None]
Option = Callable[[Command], Command]
ReadSettings = Callable[[], "Settings"]
PATH = click.Path(path_type=Path)


def flag(*names: str, help: str) -> Option:
    return click.option(*names, is_flag=True, help=help)


def gathered(name: str, combine: Callable[..., object], *options: Option) -> Option:
    """Several options that reach a command as one argument: what `combine` makes of them."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**arguments: Any) -> None:
            parts = {part: arguments.pop(part) for part in inspect.signature(combine).parameters}
            command(**arguments, **{name: combine(**parts)})

        wrapped: Command = run
        for option in reversed(options):
            wrapped = option(wrapped)
        return wrapped

    return decorate


def _settings_reader(config: Path | None, overrides: Sequence[str]) -> ReadSettings:
    def read() -> "Settings":
        """Also sets up the log, whose level is one of them."""
        from gmctf_node.settings import load_settings

        settings = load_settings(config, overrides)
        configure_logging(settings.log.level)
        return settings

    return read


settings = gathered(
    "read_settings",
    _settings_reader,
    click.option(
        "--config", "-c", type=PATH, metavar="FILE", help="Settings file. Default: $GMCTF_CONFIG."
    ),
    click.option(
        "--set",
        "overrides",
        multiple=True,
        metavar="KEY=VALUE",
        help="One setting, such as dicom.port=104.",
    ),
)
json = flag("--json", "as_json", help="Print the result as JSON.")
dry_run = flag("--dry-run", help="Only show what would be done.")
yes = flag("--yes", "-y", help="Do not ask.")
