from gmctf_node.dimse.protocol.channel import Channel as Association
from gmctf_node.dimse.protocol.channel import Context, check_response

__all__ = ["Association", "Context", "check_response"]
