import sys
from dataclasses import asdict

import click

from gmctf_node.cli import options
from gmctf_node.cli.output import print_json, print_line, progress, size


@click.command
@options.flag(
    "--repack",
    help="Also group what is stored anew: upgrade old packs, withdraw false previews and pack "
    "what was kept whole. After a break, run it again.",
)
@options.settings
@options.json
def command(repack: bool, read_settings: options.ReadSettings, as_json: bool) -> None:
    """Pack all that is waiting, quiet or not, whether or not the node is running."""
    from gmctf_node.archive.archive import Archive
    from gmctf_node.archive.packing.packer import PackReport
    from gmctf_node.jobs.upkeep import recover

    repacked = PackReport()
    with Archive(read_settings(), create=False) as archive:
        recover(archive)
        archive.require_complete_index()
        with progress("Packing instances") as report:
            packed = archive.packer.pack_all(report)
        if repack:
            with progress("Repacking instances") as report:
                repacked = archive.packer.repack(report)
        with progress("Moving old packs") as report:
            moved = archive.packer.move_old(progress=report)
    failures = list(dict.fromkeys(packed.failures + repacked.failures + moved.failures))
    if as_json:
        counts = {"repacked": repacked.instances, "up_to_date": repacked.up_to_date}
        print_json(asdict(packed) | counts | {"moved": moved.instances, "failures": failures})
    else:
        if packed.instances:
            sizes = f"{size(packed.bytes_before)} to {size(packed.bytes_after)}"
            print_line(f"Packed {packed.instances} instances: {sizes}.")
        elif not failures and not repack:
            print_line("Nothing is waiting to be packed.")
        if repack:
            done, left = repacked.instances, repacked.up_to_date
            print_line(f"Repacked {done} instances; {left} were up to date.")
        if moved.instances:
            print_line(f"Moved {moved.instances} instances to another profile.")
        for failure in failures:
            print_line(f"Not packed: {failure}")
    sys.exit(bool(failures))
