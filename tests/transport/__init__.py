"""Transport beyond a stored matrix: vertices, sparse costs, supports, and what is read from a plan."""
