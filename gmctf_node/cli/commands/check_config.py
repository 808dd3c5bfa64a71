from dataclasses import asdict
from typing import Annotated

import typer

from gmctf_node.cli.options import Config, Json, Overrides, read_settings
from gmctf_node.cli.output import print_fields, print_json

NoEcho = Annotated[bool, typer.Option("--no-echo", help="List the peers without calling them.")]


def command(
    no_echo: NoEcho = False,
    config: Config = None,
    overrides: Overrides = None,
    as_json: Json = False,
) -> None:
    """Check the settings, folders, ports, certificates and codecs, and send each peer a C-ECHO."""
    settings = read_settings(config, overrides)
    from gmctf_node.service.preflight import check_settings

    checks = check_settings(settings, call_peers=not no_echo)
    is_ok = all(check.ok for check in checks)
    if as_json:
        shown = settings.model_dump(mode="json")  # passwords come as asterisks
        for holder in (*shown["peers"], *shown["http"]["users"].values()):
            holder["rights"].sort()
        print_json({"ok": is_ok, "checks": [asdict(each) for each in checks], "settings": shown})
    else:
        print_fields((f"{each.verdict:<7}  {each.subject}", each.detail) for each in checks)
    raise typer.Exit(not is_ok)
