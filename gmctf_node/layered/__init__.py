"""The messages of the layered retrieve, for both ends (docs/remote-reading.md)."""

from transfer_syntax.uids import PACK_TRANSFER_SYNTAXES, UID_ROOT

# Accepting this class is how a server says that it speaks the layered retrieve.
SEGMENTS_SOP_CLASS_UID = f"{UID_ROOT}.4"
# The transfer syntax of its context says which version: that of the newest packs it may carry.
VERSIONS = {syntax: version for version, syntax in PACK_TRANSFER_SYNTAXES.items()}
