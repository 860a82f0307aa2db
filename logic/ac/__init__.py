"""Three-phase lines, after Thomas (1990). They share the history, location, trip logic and sequence of DC ones."""
