"""What the user types: the work of each subcommand of `ied`."""
