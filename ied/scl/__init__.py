"""Substation configuration files (SCL, IEC 61850-6)."""
