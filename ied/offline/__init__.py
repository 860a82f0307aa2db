"""The relays of a line, fed from records instead of a process bus."""
