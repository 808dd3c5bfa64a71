import sys
from dataclasses import asdict
from pathlib import Path

import click

from gmctf_node.cli import options
from gmctf_node.cli.output import print_json, print_line, progress, size


@click.command
@click.argument("folder", type=options.PATH, help="New, empty, or an earlier backup to update.")
@options.flag("--verify", help="Also read the earlier copies, and replace damaged ones.")
@options.settings
@options.json
def command(folder: Path, verify: bool, read_settings: options.ReadSettings, as_json: bool) -> None:
    """Make or update a copy of the archive, while it runs."""
    from gmctf_node.archive.archive import Archive
    from gmctf_node.archive.maintenance.account import command_caller
    from gmctf_node.archive.maintenance.backup.backup import back_up
    from gmctf_node.service.resources import raise_open_file_limit

    raise_open_file_limit()
    with (
        Archive(read_settings(), create=False) as archive,
        progress("Backing up files") as show,
    ):
        report = back_up(archive, folder.absolute(), command_caller(), verify=verify, progress=show)
    if as_json:
        print_json(asdict(report))
    else:
        for study, count in report.only_in_backup.items():
            print_line(f"Lost from the archive, kept here: {count} instances of study {study}")
        for damage in report.damaged_in_archive:
            print_line(f"{damage.kind.capitalize()} in the archive: {damage}")
        for damage in report.damaged_in_backup:
            print_line(f"{damage.kind.capitalize()} in the backup: {damage}")
        for path, cause in report.not_copied.items():
            print_line(f"Could not be copied or checked this time: {path}: {cause}")
        print_line(
            f"{folder} holds {report.instances} instances. Copied {report.copied_files} files "
            f"({size(report.copied_bytes)}), removed {report.removed_files}."
        )
    sys.exit(report.needs_attention)
