"""Seeded sweeps of events through the closed loop, and their report."""
