"""Which readings belong to one event."""
