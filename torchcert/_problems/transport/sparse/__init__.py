"""Transport on a cost that lists its allowed pairs."""
