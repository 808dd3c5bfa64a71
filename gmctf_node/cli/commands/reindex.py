from contextlib import closing
from dataclasses import asdict
from typing import Annotated

import typer

from gmctf_node.cli.options import Config, Json, Overrides, read_settings
from gmctf_node.cli.output import print_json, print_line, progress

Previous = Annotated[
    str | None,
    typer.Option(
        "--from", metavar="URL", help="The PostgreSQL database being left, to keep its deliveries."
    ),
]
TakeOver = Annotated[
    bool,
    typer.Option("--take-over", help="Replace the index of another folder in the same database."),
]


def command(
    previous_url: Previous = None,
    take_over: TakeOver = False,
    config: Config = None,
    overrides: Overrides = None,
    as_json: Json = False,
) -> None:
    """Rebuild the index, or move it to another database."""
    from gmctf_node.archive.maintenance.account import command_caller
    from gmctf_node.archive.maintenance.reindexing import reindex
    from gmctf_node.archive.workers.pool import WorkerPool

    settings = read_settings(config, overrides)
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
    raise typer.Exit(bool(report.damaged))
