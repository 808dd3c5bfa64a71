"""The messages of the layered retrieve, for both ends (docs/remote-reading.md).

This package imports the standard library alone, so that `fetch` can ask before it loads the rest.
"""

from transfer_syntax.uids import UID_ROOT

# Accepting this class is how a server says that it speaks version 1.
SEGMENTS_SOP_CLASS_UID = f"{UID_ROOT}.4"
