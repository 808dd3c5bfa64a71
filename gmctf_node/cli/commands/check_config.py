import sys
from dataclasses import asdict

import click

from gmctf_node.cli import options
from gmctf_node.cli.output import print_fields, print_json


@click.command
@options.flag("--no-echo", help="List the peers without calling them.")
@options.settings
@options.json
def command(no_echo: bool, read_settings: options.ReadSettings, as_json: bool) -> None:
    """Check the settings, folders, ports, certificates and codecs, and send each peer a C-ECHO."""
    settings = read_settings()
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
    sys.exit(not is_ok)
