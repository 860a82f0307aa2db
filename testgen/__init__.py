"""The test set and the `ied-testgen` command."""
