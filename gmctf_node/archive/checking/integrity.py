from gmctf_node.archive.checking.instance_check import InstanceChecker as Inspection

__all__ = ["Inspection"]
