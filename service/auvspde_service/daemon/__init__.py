"""The process that serves a mission over ZeroMQ."""
