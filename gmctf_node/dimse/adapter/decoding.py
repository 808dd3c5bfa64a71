"""pynetdicom's association PDUs, made to pass over an item that they cannot decode.

On their own they give up at the first odd item, and real viewers propose malformed contexts beside
their good ones.
"""

import struct
from collections import Counter
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, ClassVar

from pydicom.uid import ImplicitVRLittleEndian
from pynetdicom import pdu_items as items
from pynetdicom.pdu import A_ASSOCIATE_AC, A_ASSOCIATE_RQ
from pynetdicom.presentation import PresentationContext

from gmctf_node.dimse.errors import ProtocolError

_ITEM_HEADER = struct.Struct(">BxH")  # type and length, PS3.8 9.3.2
_UID_ITEMS = (0x10, 0x30, 0x40)  # application context, abstract and transfer syntax
_LONGEST_UID_ITEM = _ITEM_HEADER.size + 64
_CALLED, _CALLING, _FIRST_ITEM = slice(10, 26), slice(26, 42), 74
_NO_REASON, _CLASS_NOT_SUPPORTED = 2, 3  # PS3.8 table 9-18


def _standard(*codes: int) -> dict[int, Any]:
    return {code: items.PDU_ITEM_TYPES[code] for code in codes}


class _Lenient:
    """For a PDU or item that holds others. Those not in `parts` are ignored."""

    parts: ClassVar[Mapping[int, Any]]
    is_damaged = False

    def _wrap_generate_items(self, data: bytes) -> list[Any]:
        found: list[Any] = []
        offset = 0
        while offset + _ITEM_HEADER.size <= len(data):
            code, length = _ITEM_HEADER.unpack_from(data, offset)
            start, offset = offset, offset + _ITEM_HEADER.size + length
            self.is_damaged |= offset > len(data)
            kind, encoded = self.parts.get(code), data[start:offset]
            if kind is None or (offset > len(data) and not issubclass(kind, _Lenient)):
                continue
            if code in _UID_ITEMS and len(encoded) <= _LONGEST_UID_ITEM:
                item = _uid_item(kind, encoded[:4] + encoded[4:].strip(b" \0"))
            else:
                item = _item(kind, encoded)
            self.is_damaged |= item is None
            found += [] if item is None else [item]
        return found


class _ProposedContext(_Lenient, items.PresentationContextItemRQ):
    parts = _standard(0x30, 0x40)

    def to_primitive(self) -> PresentationContext:
        """With a result if it is malformed. Skips the setters: the UIDs were checked once."""
        context = PresentationContext()
        context._context_id, context._abstract_syntax = self.context_id, self.abstract_syntax
        context._transfer_syntax = list(filter(None, self.transfer_syntax))
        if self.is_damaged and self.abstract_syntax is None:
            context.result = _CLASS_NOT_SUPPORTED
        elif not (self.abstract_syntax and context.transfer_syntax and (self.context_id or 0) % 2):
            context.result = _NO_REASON
        return context


class _UserInformation(_Lenient, items.UserInformationItem):
    parts = _standard(0x51, 0x52, 0x54, 0x56)  # length limit, implementation, roles, options


class AssociateRequest(_Lenient, A_ASSOCIATE_RQ):
    """An A-ASSOCIATE-RQ whose titles may be anything and whose contexts fail one by one."""

    parts = _standard(0x10) | {0x20: _ProposedContext, 0x50: _UserInformation}

    def decode(self, data: bytes) -> None:
        self.called_title, self.calling_title = _text(data[_CALLED]), _text(data[_CALLING])
        titles = b"".join(map(_stand_in, (self.called_title, self.calling_title)))
        super().decode(data[: _CALLED.start] + titles + data[_CALLING.stop :])
        _require_limit(self, data)
        self.protocol_version &= 1  # only this bit is to be tested, PS3.8 table 9-11

    def to_primitive(self) -> Any:
        """Without the malformed contexts, which are left in `malformed` with their results."""
        primitive = super().to_primitive()
        proposed = primitive.presentation_context_definition_list
        uses = Counter(context.context_id for context in proposed)
        self.malformed = []
        for context in {context.context_id: context for context in proposed}.values():
            if uses[context.context_id] > 1:  # nobody could tell which one a message means
                context.result = _NO_REASON
            if context.result:
                context.transfer_syntax[:] = context.transfer_syntax or [ImplicitVRLittleEndian]
                self.malformed.append(context)
        proposed[:] = [each for each in proposed if uses[each.context_id] == 1 and not each.result]
        return primitive


class AssociateAccept(_Lenient, A_ASSOCIATE_AC):
    """An A-ASSOCIATE-AC in which a malformed answer counts as a refusal of its context."""

    parts = _standard(0x10, 0x21) | {0x50: _UserInformation}

    def decode(self, data: bytes) -> None:
        super().decode(data)
        _require_limit(self, data)


def _require_limit(pdu: AssociateRequest | AssociateAccept, data: bytes) -> None:
    """Damage must not pass for a peer that takes PDUs of any length."""
    if len(data) < _FIRST_ITEM:
        raise ProtocolError("the association PDU is cut short")
    information: Any = pdu.user_information or _UserInformation()
    if information.maximum_length is None and (pdu.is_damaged or information.is_damaged):
        raise ProtocolError("the association PDU is malformed, and its length limit is unreadable")


def _item(kind: Any, encoded: bytes) -> Any:
    item = kind()
    try:
        item.decode(encoded)
        if hasattr(item, "to_primitive") and not isinstance(item, _Lenient):
            item.to_primitive()  # it checks more, and must not fail within the state machine
    except (ValueError, TypeError, KeyError, AssertionError, AttributeError, struct.error):
        return None
    return item


_uid_item = lru_cache(1024)(_item)  # checks are slow, and a viewer repeats a few UIDs many times


def _text(title: bytes) -> str:
    """Printable ASCII, safe to log. No valid title has the backslash that an escape brings."""
    return title.strip(b" \0").decode("latin-1").encode("unicode_escape").decode()


def _stand_in(title: str) -> bytes:
    """What pynetdicom takes for a title. The peer may not test the echo of it, PS3.8 9.3.3."""
    return (title.replace("\\", "?")[:16] or "?").ljust(16).encode()
