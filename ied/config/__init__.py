"""The station file, and the files that it names."""
