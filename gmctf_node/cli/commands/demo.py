import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gmctf_node.cli import options
from gmctf_node.cli.output import print_fields, print_json, print_line, progress, size
from gmctf_node.logs import configure_logging

if TYPE_CHECKING:
    from gmctf_node.demo.tour import Findings


@click.command
@click.argument(
    "folder",
    type=options.PATH,
    required=False,
    help="DICOM files to use. Default: a synthetic phantom.",
)
@click.option(
    "--picture",
    type=options.PATH,
    default="gmctf-demo.png",
    show_default=True,
    help="Where to write the PNG.",
)
@options.json
def command(folder: Path | None, picture: Path, as_json: bool) -> None:
    """Send, pack and retrieve a study through a temporary node, and check every byte."""
    from gmctf_node.demo.tour import run_demo

    configure_logging("warning")
    findings = run_demo(folder, picture, progress)
    if as_json:
        print_json(asdict(findings))
    else:
        _show(findings)
        if folder is None:
            print_line("The phantom is synthetic: its sizes say nothing about real images.")
    sys.exit(bool(findings.failures))


def _show(findings: "Findings") -> None:
    took = {step: f"in {seconds:.2f} s" for step, seconds in findings.seconds.items()}
    skipped = f" ({findings.skipped_files} other or repeated files left out)"
    ratio = findings.sent_bytes / findings.stored_bytes
    previews = (
        f"{findings.preview_frames} frames {took['previews']}, at most"
        f" {findings.preview_worst_error} grey levels from the acquired frames"
        f" (stated bound: {findings.preview_bound})"
    )
    print_fields(
        [
            ("Data", findings.data + (skipped if findings.skipped_files else "")),
            ("Sent", f"{findings.instances} instances, {size(findings.sent_bytes)} {took['send']}"),
            ("Packed", f"{size(findings.stored_bytes)} {took['pack']}, index included"),
            ("Ratio", f"{ratio:.2f}"),
            ("Previews", previews if findings.preview_frames else "none: no time sequence found"),
            ("Originals", f"{findings.identical} identical to the byte {took['originals']}"),
            ("Picture", findings.picture or "none: it needs a time sequence"),
        ]
    )
    for failure in findings.failures:
        print_line(f"FAILED: {failure}")
