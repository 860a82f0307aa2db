"""Turns SV streams and record files into timed, scaled, quality-marked sample blocks."""
