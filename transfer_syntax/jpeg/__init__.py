"""JPEG Lossless and JPEG-LS frames to their pixels, and back to the very same bytes."""
