"""The running process: other processes, Ctrl-C and the garbage collector."""
