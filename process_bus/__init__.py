"""IEC 61850 wire formats and links. Knows no protection."""
