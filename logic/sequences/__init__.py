"""What follows a trip, as state tables."""
