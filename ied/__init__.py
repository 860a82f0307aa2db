"""The station service and the `ied` command."""
