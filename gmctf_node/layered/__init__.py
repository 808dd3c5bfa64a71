"""The messages of the layered retrieve, for both ends (docs/remote-reading.md)."""

from transfer_syntax.uids import UID_ROOT

# Accepting this class is how a server says that it speaks the layered retrieve.
SEGMENTS_SOP_CLASS_UID = f"{UID_ROOT}.4"
