"""The way out: find an instance wherever it lies, and read it."""
