"""The agent process: the I/O around an executor."""
