"""Feeds the daemon from a live vehicle."""
