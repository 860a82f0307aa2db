"""Protection elements, one to a file."""
