import sys
from collections import Counter
from dataclasses import asdict

import click

from gmctf_node.cli import choosing, options
from gmctf_node.cli.output import print_json, print_line, progress, size


@click.command
@options.flag("--deep", help="Also decode every pack and compare each instance.")
@choosing.studies
@options.settings
@options.json
def command(
    deep: bool, studies: tuple[str, ...], read_settings: options.ReadSettings, as_json: bool
) -> None:
    """Read every file, and name the damaged studies."""
    from gmctf_node.archive.archive import Archive
    from gmctf_node.archive.checking.verification import verify

    with Archive(read_settings(), create=False) as archive:
        archive.recover()
        with progress("Checking files") as show:
            report = verify(archive.context, deep=deep, study_uids=studies, progress=show)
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
    sys.exit(bool(report.damaged or report.unchecked))
