"""The kinds of statement that the checker hands on, a file each."""
