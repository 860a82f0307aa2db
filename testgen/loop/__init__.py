"""The relays' orders acting on the simulated plant."""
