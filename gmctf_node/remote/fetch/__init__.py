"""Retrieve a study into a folder, previews first and the rest later. Start at `study.fetch`.

On a slow link the transfer is all that should take time. So `packs` and `ordinary`, which load
numpy, are imported only once the request has left.
"""
