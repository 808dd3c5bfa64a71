"""Numbers and maps as bits, for both versions of the archive profile (format.md 3.1 to 3.3)."""
