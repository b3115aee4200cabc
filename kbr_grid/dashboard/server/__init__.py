"""Internal: worker threads, uploads and downloads."""
