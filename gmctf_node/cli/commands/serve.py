from functools import partial
from typing import TYPE_CHECKING

import click

from gmctf_node.cli import options
from gmctf_node.cli.output import print_fields, print_json

if TYPE_CHECKING:
    from gmctf_node.service.node import Node


@click.command
@options.settings
@options.json
def command(read_settings: options.ReadSettings, as_json: bool) -> None:
    """Run the node until it is stopped."""
    from gmctf_node.service import process

    process.run(read_settings, partial(_announce, as_json=as_json))


def _announce(node: "Node", as_json: bool) -> None:
    data_dir, dicom, http = node.settings.data_dir, node.settings.dicom, node.settings.http
    if as_json:
        print_json(
            {"data_dir": data_dir, "dicom_port": node.dicom.port, "http_port": node.http_port}
        )
        return
    titles = {"Originals": dicom.ae_title, "Previews": dicom.preview_ae_title}
    if dicom.quick_ae_title not in titles.values():
        titles["Quick looks"] = dicom.quick_ae_title
    address = _address(dicom.host, node.dicom.port)
    fields = [("Archive", str(data_dir))]
    fields += [(label, f"{title}@{address}") for label, title in titles.items()]
    if node.http_port:
        scheme = "https" if http.tls else "http"
        fields.append(("Page", f"{scheme}://{_address(http.host, node.http_port)}/"))
    print_fields(fields)


def _address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
