from collections import Counter
from dataclasses import asdict
from typing import Annotated

import typer

from gmctf_node.cli.choosing import Studies
from gmctf_node.cli.options import Config, Json, Overrides, read_settings
from gmctf_node.cli.output import print_json, print_line, progress, size

Deep = Annotated[
    bool, typer.Option("--deep", help="Also decode every pack and compare each instance.")
]


def command(
    deep: Deep = False,
    studies: Studies = None,
    config: Config = None,
    overrides: Overrides = None,
    as_json: Json = False,
) -> None:
    """Read every file, and name the damaged studies."""
    from gmctf_node.archive.archive import Archive
    from gmctf_node.archive.checking.verification import verify

    with Archive(read_settings(config, overrides), create=False) as archive:
        archive.recover()
        with progress("Checking files") as show:
            report = verify(archive.context, deep=deep, study_uids=studies or (), progress=show)
    if as_json:
        print_json(asdict(report))
    else:
        for path in report.healed:
            print_line(f"Sound again: {path}")
        for damage in report.damaged:
            print_line(f"{damage.kind.capitalize()}: {damage}")
        for path, cause in report.unchecked.items():
            print_line(f"Could not be checked, which is no sign of damage: {path}: {cause}")
        counts = Counter(damage.kind for damage in report.damaged)
        counts["more not checked"] = len(report.unchecked)
        verdict = ", ".join(f"{n} {what}" for what, n in counts.items() if n) or "all sound"
        verb = "Checked and decoded" if deep else "Checked"
        print_line(f"{verb} {report.files} files ({size(report.bytes)}): {verdict}.")
    raise typer.Exit(bool(report.damaged or report.unchecked))
