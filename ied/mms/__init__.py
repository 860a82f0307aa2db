"""The MMS server (IEC 61850-8-1), on libiec61850. It runs in one thread of the supervisory process."""

MOST_CLIENTS = 5
"""Compiled into the library, whatever it is asked for."""
