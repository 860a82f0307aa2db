"""What goes into GOOSE: the members of each data set."""
