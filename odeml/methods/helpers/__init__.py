"""What the methods use, but is no method itself."""
