"""A mission with no sockets or files: one clock, one table of samples, and each variable."""
