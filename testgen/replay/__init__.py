"""Publishes records and captures as Sampled Values, in real time."""
