"""A file that the store imports by its plain name."""
