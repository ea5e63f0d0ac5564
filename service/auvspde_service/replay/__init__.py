"""Sending a recorded or simulated mission to a daemon, and scoring what it predicted."""
