"""C-FIND (PS3.4 C.4.1). The archive does the matching."""

from dataclasses import dataclass, field

from pydicom.datadict import keyword_for_tag

from gmctf_node.archive.index.attributes import SEQUENCES, keywords_at
from gmctf_node.archive.model import Level, Query
from gmctf_node.dimse.protocol.identifier import LATIN_1, Identifier, encode_identifier
from gmctf_node.dimse.protocol.status import Status
from gmctf_node.dimse.services.call import Call
from transfer_syntax.dataset.attributes import Attribute, Attributes
from transfer_syntax.dataset.vr import is_private

# These are about the request or the node, and are not matched.
_NOT_KEYS = {"SpecificCharacterSet", "QueryRetrieveLevel", "TimezoneOffsetFromUTC"}
_NOT_KEYS |= {"RetrieveAETitle", "InstanceAvailability"}
_CHILDREN = {
    sequence.attribute.keyword: {child.keyword for child in sequence.children}
    for sequence in SEQUENCES
}


@dataclass
class _Keys:
    """An identifier, sorted by what the archive can do with it."""

    supported: dict[str, str] = field(default_factory=dict)
    returned_empty: Attributes = field(default_factory=dict)
    has_ignored_value: bool = False


def find(call: Call) -> None:
    identifier = call.identifier()
    level = call.level(identifier)
    keys = _sort_keys(identifier, level)
    matches = call.association.session.find(Query(level, keys.supported))

    constants = {"QueryRetrieveLevel": level.name, "RetrieveAETitle": call.association.called_title}
    if "InstanceAvailability" in identifier.texts():
        constants["InstanceAvailability"] = "ONLINE"
    character_set = identifier.character_set or LATIN_1
    status = Status.PENDING_KEY_IGNORED if keys.has_ignored_value else Status.PENDING
    for match in matches:
        call.listen()
        if call.cancelled:
            break
        values = {**match, **constants}
        encoded = encode_identifier(call.context, values, character_set, keys.returned_empty)
        call.respond(call.request.response(status), encoded)
    call.respond(call.request.response(Status.CANCELLED if call.cancelled else Status.SUCCESS))


def _sort_keys(identifier: Identifier, level: Level) -> _Keys:
    keys = _Keys()
    supported = keywords_at(level)
    character_set = identifier.character_set
    for tag, key in identifier.attributes.items():
        keyword = keyword_for_tag(tag)
        if keyword in _NOT_KEYS:
            continue
        if keyword not in supported:
            keys.has_ignored_value |= _restricts(tag, key)
            if not is_private(tag):
                keys.returned_empty[tag] = Attribute(key.vr)
        elif keyword in _CHILDREN:
            _add_sequence(keys, keyword, key.items[0] if key.items else {}, character_set)
        else:
            keys.supported[keyword] = key.text(character_set)
    return keys


def _add_sequence(keys: _Keys, sequence: str, item: Attributes, character_set: str) -> None:
    children = {}
    for tag, key in item.items():
        if (keyword := keyword_for_tag(tag)) in _CHILDREN[sequence]:
            children[f"{sequence}.{keyword}"] = key.text(character_set)
        else:
            keys.has_ignored_value |= _restricts(tag, key)
    keys.supported.update(children or {sequence: ""})


def _restricts(tag: int, key: Attribute) -> bool:
    """Whether a key asks for anything but universal matching."""
    element = tag & 0xFFFF
    if not element or (is_private(tag) and element <= 0xFF):  # a group length or private creator
        return False
    nested = (_restricts(*inner) for item in key.items for inner in item.items())
    return bool(key.value.strip(b" \0*")) or any(nested)
