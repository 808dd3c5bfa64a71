"""What the model says of dotted keys such as dicom.tls.key: which exist, and what each takes."""

from collections.abc import Iterator
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, NamedTuple, Union, get_args, get_origin

from pydantic import BaseModel

from gmctf_node.settings.model import Settings


class Key(NamedTuple):
    kind: Any  # such as int, Path, tuple, dict or a table's model
    is_optional: bool

    @property
    def is_compound(self) -> bool:
        return self.kind in (tuple, frozenset, dict) or _is_model(self.kind)


@cache
def known_keys() -> dict[str, Key]:
    """The keys of a list's tables come without a number: peers.host."""
    return dict(_keys_of(Settings, ""))


def _keys_of(model: type[BaseModel], prefix: str) -> Iterator[tuple[str, Key]]:
    for name, field in model.model_fields.items():
        annotation: Any = field.annotation
        is_optional = get_origin(annotation) in (Union, UnionType)
        if is_optional:
            (annotation,) = set(get_args(annotation)) - {NoneType}
        if get_origin(annotation) is Annotated:
            annotation = get_args(annotation)[0]
        yield prefix + name, Key(get_origin(annotation) or annotation, is_optional)
        inside = () if get_origin(annotation) is dict else get_args(annotation)  # users name those
        for inner in filter(_is_model, (annotation, *inside)):
            yield from _keys_of(inner, f"{prefix}{name}.")


def _is_model(kind: object) -> bool:
    return isinstance(kind, type) and issubclass(kind, BaseModel)
