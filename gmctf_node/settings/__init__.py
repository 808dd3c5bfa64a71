"""Every setting of the node, with its default, and where values come from."""

from gmctf_node.settings.model import Peer, Right, Settings, Tls, User
from gmctf_node.settings.sources import SettingsError, load_settings

__all__ = ["Peer", "Right", "Settings", "SettingsError", "Tls", "User", "load_settings"]
