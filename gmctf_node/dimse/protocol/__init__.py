"""DIMSE messages (PS3.7) on pynetdicom's associations. Knows no archive."""
