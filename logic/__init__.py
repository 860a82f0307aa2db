"""Protection: line model, elements, location and sequences. No I/O and no clock."""
