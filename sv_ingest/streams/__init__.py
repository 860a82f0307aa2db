"""From frames to timed blocks."""
