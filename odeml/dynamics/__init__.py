"""A Model as numerical functions: right-hand sides, integration and simulation."""
