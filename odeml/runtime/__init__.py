"""The running process: its threads, the processes that it starts, Ctrl-C, memory, imports and the cache."""
