"""The supervisory process, apart from HTTP."""
