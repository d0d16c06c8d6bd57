"""Machine code that serves every model: how it is compiled and loaded, and the tape that it runs kernels from."""
