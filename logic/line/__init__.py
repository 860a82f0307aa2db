"""What the relay knows of its line."""
