"""Media types and content negotiation (PS3.18 8.7)."""

import re
from dataclasses import dataclass
from typing import Self

from pydicom import uid
from starlette.exceptions import HTTPException
from starlette.requests import Request

DICOM = "application/dicom"
DICOM_JSON = "application/dicom+json"
DICOM_XML = "application/dicom+xml"
OCTETS = "application/octet-stream"
ZIP = "application/zip"
MULTIPART = "multipart/related"
AS_STORED = "*"

# Table 8.7.3-5.
_TYPE_OF_SYNTAX: dict[str, str] = {
    **dict.fromkeys(uid.JPEGTransferSyntaxes, "image/jpeg"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "image/jls"),
    **dict.fromkeys((uid.JPEG2000Lossless, uid.JPEG2000), "image/jp2"),
    **dict.fromkeys((uid.JPEG2000MCLossless, uid.JPEG2000MC), "image/jpx"),
    **dict.fromkeys((uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL, uid.HTJ2K), "image/jphc"),
    **dict.fromkeys((f"1.2.840.10008.1.2.4.{n}" for n in (110, 111, 112)), "image/jxl"),
    **dict.fromkeys(uid.MPEGTransferSyntaxes, "video/mp4"),
    **dict.fromkeys((uid.MPEG2MPML, uid.MPEG2MPMLF, uid.MPEG2MPHL, uid.MPEG2MPHLF), "video/mpeg2"),
    uid.RLELossless: "image/dicom-rle",
}
_OLD_NAMES = {"image/x-jls": "image/jls", "image/x-dicom-rle": "image/dicom-rle"}
_LIST_ITEM = re.compile(r'(?:"[^"]*"|[^,"])+')
_PARAMETER = re.compile(r';\s*([\w-]+)\s*=\s*(?:"([^"]*)"|([^;\s]*))')


def type_of_syntax(syntax: str) -> str:
    return _TYPE_OF_SYNTAX.get(syntax, OCTETS)


def split_media_type(text: str) -> tuple[str, dict[str, str]]:
    """Takes the unquoted `type=application/dicom` that many clients send."""
    parameters = {name.lower(): quoted or bare for name, quoted, bare in _PARAMETER.findall(text)}
    return text.partition(";")[0].strip().lower(), parameters


@dataclass(frozen=True)
class MediaRange:
    """One thing that the client takes. For multipart/related, `name` is that of the parts."""

    name: str
    multipart: bool | None  # None: either will do
    syntax: str | None
    quality: float

    @classmethod
    def parse(cls, text: str) -> Self:
        name, parameters = split_media_type(text)
        multipart = None if name == "*/*" else name in (MULTIPART, "multipart/*")
        if multipart:
            name = parameters.get("type", "*/*").lower()
        quality = parameters.get("q", "1")
        if not re.fullmatch(r"[01](\.\d*)?|\.\d+", quality):
            raise HTTPException(400, "a q value in Accept is not a number from 0 to 1")
        syntax = parameters.get("transfer-syntax")
        return cls(_OLD_NAMES.get(name, name), multipart, syntax, float(quality))

    def covers(self, media_type: str) -> bool:
        family = media_type.partition("/")[0]
        return self.name in (media_type, "*/*", f"{family}/*", f"{family}/")


def acceptable(request: Request) -> list[MediaRange]:
    """Best first. The `accept` parameter, for links that can set no header, outranks it."""
    lists = request.query_params.getlist("accept") or request.headers.getlist("accept")
    texts = [text for line in lists for text in _LIST_ITEM.findall(line) if text.strip()]
    ranges = [each for each in map(MediaRange.parse, texts or ["*/*"]) if each.quality > 0]
    return sorted(ranges, key=lambda each: (-each.quality, each.name.count("*")))


def not_acceptable(offer: str) -> HTTPException:
    return HTTPException(406, f"nothing in Accept can be given; this resource comes as {offer}")
