"""The options that commands share, and the settings they lead to."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gmctf_node.logs import configure_logging

if TYPE_CHECKING:
    from gmctf_node.settings import Settings

Config = Annotated[
    Path | None,
    typer.Option("--config", "-c", metavar="FILE", help="Settings file. Default: $GMCTF_CONFIG."),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="One setting, such as dicom.port=104."),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Only show what would be done.")]
Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")]


def read_settings(config: Path | None, overrides: list[str] | None) -> "Settings":
    """Also sets up the log, whose level is one of them."""
    from gmctf_node.settings import load_settings

    settings = load_settings(config, overrides or ())
    configure_logging(settings.log.level)
    return settings
