"""STOW-RS (PS3.18 10.5): each part goes from the socket to the archive untouched."""

import logging
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response

from gmctf_node.archive import errors
from gmctf_node.archive.model import Outcome, Receipt
from gmctf_node.archive.reading.syntaxes import SyntaxRefusedError
from gmctf_node.archive.session import Session
from gmctf_node.settings import Right
from gmctf_node.web.context import archive_of, path_keys, session_of
from gmctf_node.web.dicomweb import json_model, media
from gmctf_node.web.dicomweb.data_sets import chosen_model
from gmctf_node.web.dicomweb.links import instance_url, service_url, url_of
from gmctf_node.web.dicomweb.multipart import BodyPart, MultipartReader
from gmctf_node.web.dicomweb.xml_model import as_xml
from gmctf_node.web.streaming import body_of
from transfer_syntax import (
    PACK_SOP_CLASS_UID,
    DatasetError,
    FileHeader,
    LimitError,
    ScanLimits,
    read_file_header,
    scan,
)
from transfer_syntax.dataset import tags

logger = logging.getLogger(__name__)

# How much of a file is held while its UIDs are sought. The first step nearly always finds them.
_HEAD_SIZES = (2**15, 2**20, 2**23)
_LONGEST_VALUE = 64  # of UI and LO
_REASONS = {  # the statuses of C-STORE
    errors.UnavailableError: 0xA700,
    errors.TooLargeError: 0xA710,
    errors.MismatchError: 0xA900,
    errors.PreviewRefusedError: 0xC001,
    SyntaxRefusedError: 0xC122,  # PS3.18 I.2.2
}
_CANNOT_UNDERSTAND = 0xC000
_OTHER_CONTENT_HELD = 0x0111  # "duplicate SOP instance"


class _Refusal(NamedTuple):
    sop_class_uid: str
    sop_instance_uid: str
    reason: int
    cause: str


@dataclass
class _Upload:
    session: Session
    study: str | None
    limits: ScanLimits
    receipts: list[Receipt] = field(default_factory=list)
    refusals: list[_Refusal] = field(default_factory=list)

    def take(self, part: BodyPart) -> None:
        header, chunks = None, iter(part.chunks)
        try:
            if media.split_media_type(part.media_type)[0] not in (media.DICOM, media.OCTETS, ""):
                raise errors.MalformedError(f"a part is not {media.DICOM}")
            header, study, head = self._identify(chunks)
            if self.study not in (None, study):
                raise errors.MismatchError("the instance is not of the study that the URL names")
            uids = header.sop_class_uid, header.sop_instance_uid, header.transfer_syntax_uid
            with self.session.receive(*uids) as intake:
                intake.write(memoryview(head)[header.offset :])
                for chunk in chunks:
                    intake.write(chunk)
                self.receipts += intake.commit()
        except errors.ArchiveError as error:
            self.refuse(header, error)

    def refuse(self, header: FileHeader | None, error: errors.ArchiveError) -> None:
        logger.warning("STOW-RS from %s refused: %s", self.session.caller.address, error)
        reasons = (reason for kind, reason in _REASONS.items() if isinstance(error, kind))
        uids = (header.sop_class_uid, header.sop_instance_uid) if header else ("", "")
        sop_class, sop_instance = (uid[:_LONGEST_VALUE] for uid in uids)
        reason = next(reasons, _CANNOT_UNDERSTAND)
        self.refusals.append(_Refusal(sop_class, sop_instance, reason, str(error)))

    def _identify(self, chunks: Iterator[bytes]) -> tuple[FileHeader, str, bytes]:
        """The file's header with the data set's own UIDs, its study, and the bytes read so far."""
        head = bytearray()
        for size in _HEAD_SIZES:
            while len(head) < size and (chunk := next(chunks, None)) is not None:
                head += chunk
            is_last_try = len(head) < size or size == _HEAD_SIZES[-1]
            try:
                header, study = self._uids_in(bytes(head[:size]))
            except DatasetError as error:
                if is_last_try:
                    is_large = isinstance(error, LimitError)
                    kind = errors.TooLargeError if is_large else errors.MalformedError
                    raise kind(str(error)) from None
                continue
            if is_last_try or (header.sop_instance_uid and (study or not self.study)):
                break
        return header, study, bytes(head)

    def _uids_in(self, head: bytes) -> tuple[FileHeader, str]:
        header = read_file_header(head)
        if header.sop_class_uid == PACK_SOP_CLASS_UID:
            return header, ""  # which studies it holds shows only once it is decoded
        found = scan(head[header.offset :], header.transfer_syntax_uid, self.limits, partial=True)
        # Anonymisers often leave the old UIDs in the file header.
        header = replace(
            header,
            sop_class_uid=found.text(tags.SOP_CLASS_UID),
            sop_instance_uid=found.text(tags.SOP_INSTANCE_UID),
        )
        return header, found.text(tags.STUDY_INSTANCE_UID)


def store(request: Request) -> Response:
    archive, model, body = archive_of(request), chosen_model(request), body_of(request)
    study, most = path_keys(request).get("StudyInstanceUID"), archive.settings.limits.query_results
    upload = _Upload(session_of(request, Right.STORE), study, archive.context.scan_limits)
    try:
        for number, part in enumerate(_parts(request, body)):
            if number == most:
                raise errors.TooLargeError(f"more than {most} parts (limits.query_results)")
            upload.take(part)
        if not (upload.receipts or upload.refusals):
            raise errors.MalformedError("the body has no part")
    except errors.ArchiveError as error:
        if not (upload.receipts or upload.refusals):
            raise
        upload.refuse(None, error)
    deque(body, maxlen=0)  # a client that is still sending would miss the answer
    result = json_model.from_keywords(_result(upload, service_url(request)))
    content = b"".join(as_xml(result) if model == media.DICOM_XML else json_model.as_json(result))
    return Response(content, _status(upload), media_type=model)


def _parts(request: Request, body: Iterator[bytes]) -> Iterator[BodyPart]:
    name, parameters = media.split_media_type(request.headers.get("content-type", ""))
    if request.headers.get("content-encoding", "identity").lower() != "identity":
        raise HTTPException(415, "a body with a Content-Encoding is not taken")
    if name == media.DICOM:
        return iter([BodyPart(name, body)])
    if name != media.MULTIPART or parameters.get("type", media.DICOM).lower() != media.DICOM:
        raise HTTPException(415, f'send {media.DICOM} or {media.MULTIPART}; type="{media.DICOM}"')
    if not parameters.get("boundary"):
        raise HTTPException(400, "Content-Type names no boundary")
    return iter(MultipartReader(body, parameters["boundary"]))


def _status(upload: _Upload) -> int:
    """Table 10.5.3-1."""
    if upload.receipts:
        has_conflict = any(receipt.outcome is Outcome.CONFLICT for receipt in upload.receipts)
        return 202 if upload.refusals or has_conflict else 200
    is_busy = all(each.reason == _REASONS[errors.UnavailableError] for each in upload.refusals)
    return 503 if is_busy else 409


def _result(upload: _Upload, service: str) -> json_model.Values:
    sequences = {
        "ReferencedSOPSequence": [_stored(receipt, service) for receipt in upload.receipts],
        "FailedSOPSequence": [
            _reference(r) | _failure(r) for r in upload.refusals if r.sop_instance_uid
        ],
        "OtherFailuresSequence": [_failure(r) for r in upload.refusals if not r.sop_instance_uid],
    }
    studies = {receipt.study_instance_uid for receipt in upload.receipts}
    url = url_of(service, *studies) if len(studies) == 1 else ""
    return {"RetrieveURL": url, **{name: items for name, items in sequences.items() if items}}


def _stored(receipt: Receipt, service: str) -> dict[str, str]:
    item = _reference(receipt) | {"RetrieveURL": instance_url(service, receipt)}
    if receipt.outcome is Outcome.CONFLICT:
        item["WarningReason"] = str(_OTHER_CONTENT_HELD)
    return item


def _reference(to: Receipt | _Refusal) -> dict[str, str]:
    return {
        "ReferencedSOPClassUID": to.sop_class_uid,
        "ReferencedSOPInstanceUID": to.sop_instance_uid,
    }


def _failure(refusal: _Refusal) -> dict[str, str]:
    comment = refusal.cause[:_LONGEST_VALUE].replace("\\", "/")
    return {"FailureReason": str(refusal.reason), "ErrorComment": comment}
