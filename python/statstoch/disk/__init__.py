"""The package's own files, and what all reading and writing share."""
