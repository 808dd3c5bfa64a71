"""The Native DICOM Model (PS3.19 A.1), made from the JSON model."""

import re
from collections.abc import Iterator
from typing import Any
from xml.sax.saxutils import escape, quoteattr

from pydicom.datadict import keyword_for_tag

from gmctf_node.web.dicomweb.json_model import DataSet, Element
from transfer_syntax.dataset.vr import PRIVATE_BLOCKS, is_private

_NAMESPACE = "http://dicom.nema.org/PS3.19/models/NativeDICOM"
_NAME_PARTS = ("FamilyName", "GivenName", "MiddleName", "NamePrefix", "NameSuffix")
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def as_xml(data_set: DataSet) -> Iterator[bytes]:
    yield b'<?xml version="1.0" encoding="UTF-8"?>'
    yield f'<NativeDicomModel xmlns="{_NAMESPACE}" xml:space="preserve">'.encode()
    for text in _attributes(data_set):
        yield _NOT_XML.sub("\N{REPLACEMENT CHARACTER}", text).encode(errors="replace")
    yield b"</NativeDicomModel>"


def _attributes(data_set: DataSet) -> Iterator[str]:
    creators: dict[int, str] = {}
    for element in data_set:
        tag, fields = element.tag, element.fields
        if is_private(tag) and tag & 0xFFFF in PRIVATE_BLOCKS and "Value" in fields:
            creators[tag] = str(fields["Value"][0])
        yield f'<DicomAttribute {_identity(tag, creators)} vr="{fields["vr"]}">{_content(element)}'
        for number, item in enumerate(element.items or (), 1):
            yield f'<Item number="{number}">'
            yield from _attributes(item)
            yield "</Item>"
        yield "</DicomAttribute>"


def _identity(tag: int, creators: dict[int, str]) -> str:
    """A private element is named by its creator instead of its block."""
    if keyword := keyword_for_tag(tag):
        return f'tag="{tag:08X}" keyword="{keyword}"'
    if creator := creators.get(tag & 0xFFFF0000 | (tag & 0xFF00) >> 8):
        return f'tag="{tag & 0xFFFF00FF:08X}" privateCreator={quoteattr(creator)}'
    return f'tag="{tag:08X}"'


def _content(element: Element) -> str:
    fields = element.fields
    if "BulkDataURI" in fields:
        return f"<BulkData uri={quoteattr(fields['BulkDataURI'])}/>"
    if "InlineBinary" in fields:
        return f"<InlineBinary>{fields['InlineBinary']}</InlineBinary>"
    kind, inner = ("PersonName", _name) if fields["vr"] == "PN" else ("Value", _text)
    values = enumerate(fields.get("Value", ()), 1)
    return "".join(f'<{kind} number="{n}">{inner(value)}</{kind}>' for n, value in values)


def _text(value: Any) -> str:
    return "" if value is None else escape(str(value), {"\r": "&#13;"})


def _name(groups: Any) -> str:
    text = ""
    for group, name in (groups or {}).items():
        parts = zip(_NAME_PARTS, name.split("^", 4), strict=False)
        inner = "".join(f"<{kind}>{_text(part)}</{kind}>" for kind, part in parts if part)
        text += f"<{group}>{inner}</{group}>"
    return text
