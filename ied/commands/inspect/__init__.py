"""`ied inspect`: what a record, a capture or an SCL file holds, or what is on a link now."""
