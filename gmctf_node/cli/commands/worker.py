from typing import TYPE_CHECKING

import click

from gmctf_node.cli import options
from gmctf_node.cli.output import print_json, print_line

if TYPE_CHECKING:
    from gmctf_node.service.node import Node


@click.command
@options.settings
@options.json
def command(read_settings: options.ReadSettings, as_json: bool) -> None:
    """Pack for the nodes that share this archive, and serve nothing."""
    from gmctf_node.service import process

    def announce(node: "Node") -> None:
        if as_json:
            print_json({"data_dir": node.settings.data_dir})
        else:
            print_line(f"Packing for {node.settings.data_dir}")

    process.run(read_settings, announce, listen=False)
