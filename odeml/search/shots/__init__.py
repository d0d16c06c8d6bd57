"""The search by single shooting from many starts: the way for a short series, and for stiff or wide problems."""
