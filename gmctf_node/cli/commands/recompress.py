from dataclasses import asdict

import typer

from gmctf_node.cli.options import Config, Json, Overrides, read_settings
from gmctf_node.cli.output import print_json, print_line, progress, size


def command(config: Config = None, overrides: Overrides = None, as_json: Json = False) -> None:
    """Pack all that is waiting, quiet or not, whether or not the node is running."""
    from gmctf_node.archive.archive import Archive
    from gmctf_node.jobs.upkeep import recover

    with Archive(read_settings(config, overrides), create=False) as archive:
        recover(archive)
        with progress("Packing instances") as report:
            packed = archive.packer.pack_all(report)
        with progress("Moving old packs") as report:
            moved = archive.packer.move_old(progress=report)
    failures = packed.failures + moved.failures
    if as_json:
        print_json(asdict(packed) | {"moved": moved.instances, "failures": failures})
    else:
        if packed.instances:
            sizes = f"{size(packed.bytes_before)} to {size(packed.bytes_after)}"
            print_line(f"Packed {packed.instances} instances: {sizes}.")
        elif not failures:
            print_line("Nothing is waiting to be packed.")
        if moved.instances:
            print_line(f"Moved {moved.instances} instances to another profile.")
        for failure in failures:
            print_line(f"Not packed: {failure}")
    raise typer.Exit(bool(failures))
