"""A mission: what is admitted, what it does to the posterior, and how it is kept on disk."""
