"""The web page, and the report that shows the same view of a fault in one file."""
