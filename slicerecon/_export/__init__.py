"""Results as files for other programs: `files.py` picks the writer by the name's ending."""
