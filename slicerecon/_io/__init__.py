"""Reading: a file for each format, which says what an input holds and claims."""
