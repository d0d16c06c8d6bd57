"""Many independent fits, and their log."""
