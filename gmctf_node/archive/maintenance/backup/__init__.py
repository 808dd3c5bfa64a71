"""Keep a copy of the archive in another folder."""
