"""Instances as one ZIP file (PS3.18 8.6.1.3), made while it is sent."""

import io
import zipfile
from collections.abc import Callable, Sequence
from typing import Any

from gmctf_node.archive.maintenance.export.names import paths_of, safe_name
from gmctf_node.archive.model import StoredInstance
from gmctf_node.archive.session import Session
from gmctf_node.web.dicomweb import media
from gmctf_node.web.streaming import Chunks, Streamed

_SURELY_SMALL = 2**30


class _Outflow(io.RawIOBase):
    """Cannot seek, so zipfile writes each size and checksum after the content."""

    def __init__(self) -> None:
        self._written = bytearray()

    def write(self, data: Any) -> int:
        self._written += data
        return len(data)

    def take(self) -> bytes:
        taken, self._written = bytes(self._written), bytearray()
        return taken


def zipped(
    session: Session,
    wanted: Sequence[StoredInstance],
    syntaxes_of: Callable[[StoredInstance], Sequence[str] | None] = lambda instance: None,
) -> Streamed:
    """Each instance as it is stored, or in the first of its syntaxes that is possible.

    The directory at the end, without which no tool opens it, is sent only if all went well.
    """

    def chunks() -> Chunks:
        outflow = _Outflow()
        with (
            session.retrieve(wanted) as reader,
            zipfile.ZipFile(outflow, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            for instance, path in zip(wanted, paths_of(wanted), strict=True):
                syntax, content = reader.read_file(instance, syntaxes_of(instance))
                # ZIP64 must be chosen before the size is known, and some tools lack it.
                is_small = syntax == instance.transfer_syntax_uid and instance.size < _SURELY_SMALL
                with archive.open(str(path), "w", force_zip64=not is_small) as file:
                    for chunk in content:
                        file.write(chunk)
                        yield outflow.take()
        yield outflow.take()

    name = safe_name(wanted[0].study_instance_uid)
    headers = {"Content-Disposition": f'attachment; filename="{name}.zip"'}
    return Streamed(chunks(), media.ZIP, headers, compressible=False)
