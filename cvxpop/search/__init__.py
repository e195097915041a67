"""Many starts: where they begin, when to stop, and who runs them."""
