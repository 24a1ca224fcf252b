"""The scan and result stores."""
