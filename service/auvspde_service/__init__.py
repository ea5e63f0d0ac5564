"""What runs as a process: the daemon, its client and the commands."""
