"""What AC and DC share: the history, fronts, supervision, the trip logic and the guard on orders."""
