"""Every option, checked in one place: as a Python keyword, as a flag, or as a line of a model's blocks."""
