import sys
from contextlib import closing
from dataclasses import asdict

import click

from gmctf_node.cli import options
from gmctf_node.cli.output import print_json, print_line, progress


@click.command
@click.option(
    "--from",
    "previous_url",
    metavar="URL",
    help="The PostgreSQL database being left, to keep its deliveries.",
)
@options.flag("--take-over", help="Replace the index of another folder in the same database.")
@options.settings
@options.json
def command(
    previous_url: str | None, take_over: bool, read_settings: options.ReadSettings, as_json: bool
) -> None:
    """Rebuild the index, or move it to another database."""
    from gmctf_node.archive.maintenance.account import command_caller
    from gmctf_node.archive.maintenance.reindexing import reindex
    from gmctf_node.archive.workers.pool import WorkerPool

    settings = read_settings()
    with closing(WorkerPool(1)) as workers, progress("Indexing files") as show:
        report = reindex(
            settings,
            workers,
            command_caller(),
            previous_url=previous_url,
            take_over=take_over,
            progress=show,
        )
    if as_json:
        print_json(asdict(report))
    else:
        for study, count in report.lost.items():
            print_line(f"Lost: {count} instances of study {study} are in no readable file")
        for damage in report.damaged:
            print_line(f"{damage.kind.capitalize()}: {damage}")
        print_line(f"Indexed {report.instances} instances of {report.studies} studies.")
        if report.deliveries is None:
            print_line("No old index could be read: deliveries that were waiting are forgotten.")
        elif report.deliveries:
            print_line(f"Kept {report.deliveries} waiting deliveries.")
    sys.exit(bool(report.damaged))
