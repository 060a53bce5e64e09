"""Exact transport on a cost that is not stored as a matrix. Its plan is a vertex of `n + m` edges."""
