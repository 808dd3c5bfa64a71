from dataclasses import asdict
from datetime import timedelta

import click

from gmctf_node.cli import options
from gmctf_node.cli.output import print_fields, print_json, print_line, size


@click.command
@options.settings
@options.json
def command(read_settings: options.ReadSettings, as_json: bool) -> None:
    """Show what the archive holds, what is waiting, and any problems."""
    from gmctf_node.archive.archive import Archive

    with Archive(read_settings(), create=False) as archive:
        status = archive.status()
    if as_json:
        print_json(asdict(status) | {"ratio": status.ratio})
        return
    oldest = timedelta(seconds=round(status.oldest_waiting_seconds))
    print_fields(
        [
            ("Patients", status.patients),
            ("Studies", status.studies),
            ("Instances", status.instances),
            ("Previews", status.previews),
            ("Packs", status.packs),
            ("Waiting", f"{status.waiting}, the oldest for {oldest}" if status.waiting else 0),
            ("To deliver", status.queued),
            ("Received", size(status.received_bytes)),
            ("Stored", f"{size(status.stored_bytes)} ({status.ratio:.2f} times smaller)"),
            *(
                (
                    "" if number else "Kept whole",
                    f"{each.instances}, {size(each.bytes)}: {each.reason}",
                )
                for number, each in enumerate(status.kept_whole)
            ),
            ("Free", size(status.free_bytes)),
            ("Problems", len(status.problems) or "none"),
        ]
    )
    for problem in status.problems:
        study = f" in study {problem.study_instance_uid}" if problem.study_instance_uid else ""
        print_line(f"  {problem.kind} ({problem.count}){study}: {problem.detail}")
