"""The scan and result stores, and export from them."""
