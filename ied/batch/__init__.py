"""Many cases through the relays of a line, into one table and one report."""
