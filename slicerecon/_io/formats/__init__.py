"""A reader for each format, which says what a file holds and guesses nothing."""
