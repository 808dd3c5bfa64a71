"""The files and the index. Start at `archive.Archive`; nothing outside this package touches either.

Nothing is imported here, so that worker processes load neither the database nor the web stack.
"""
