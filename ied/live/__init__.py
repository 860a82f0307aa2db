"""The protection process, and the three things that it shares with the supervisory process."""
