"""The patient and study attributes as received. Instances that state the same share one row."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from gmctf_node.archive.index.attributes import SEQUENCES, Description
from gmctf_node.archive.index.rows import attributes_at
from gmctf_node.archive.model import Change, Level

_KEYWORDS = [attribute.keyword for attribute in attributes_at(Level.STUDY)]
_SEQUENCES = [each.attribute.keyword for each in SEQUENCES if each.level is Level.STUDY]


def content_of(description: Description) -> dict[str, Any]:
    """By keyword, without what is empty."""
    values = {key: description.values[key] for key in _KEYWORDS if description.values[key]}
    return values | {key: description.items[key] for key in _SEQUENCES if description.items[key]}


def described_by(content: Mapping[str, Any]) -> Description:
    values = {key: content.get(key, "") for key in _KEYWORDS}
    return Description(values, {key: content.get(key, []) for key in _SEQUENCES})


def digest_of(description: Description) -> str:
    return hashlib.sha256(json.dumps(content_of(description)).encode()).hexdigest()[:32]


def changes_as_text(changes: Sequence[Change]) -> str | None:
    return json.dumps(changes) if changes else None


@lru_cache(maxsize=64)
def changes_from_text(text: str) -> tuple[Change, ...]:
    return tuple(Change(time, tuple(map(tuple, values))) for time, values in json.loads(text))
