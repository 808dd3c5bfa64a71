from gmctf_node.archive.checking.file_check import Verdict

__all__ = ["Verdict"]
