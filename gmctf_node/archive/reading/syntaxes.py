"""The transfer syntaxes in which a stored instance is offered."""

from pydicom import uid

_CONVERSIONS = (
    uid.ExplicitVRLittleEndian,
    uid.ImplicitVRLittleEndian,
    uid.JPEGLSLossless,
    uid.JPEG2000Lossless,
)


def deliverable(stored_syntax: str) -> tuple[str, ...]:
    """Best first: the bytes as they came, then the cheapest conversion that keeps the most."""
    return tuple(dict.fromkeys(map(str, (stored_syntax, *_CONVERSIONS))))
