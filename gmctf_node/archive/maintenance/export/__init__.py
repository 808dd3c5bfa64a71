"""Write ordinary DICOM files: from the archive, or from its bare files with no index."""
