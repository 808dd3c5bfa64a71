"""Retrieve a study into a folder, previews first and the rest later. Start at `study.fetch`."""
