"""A mission as one self-contained HTML page."""
