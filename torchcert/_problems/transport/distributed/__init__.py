"""Transport whose rows lie on many ranks."""
