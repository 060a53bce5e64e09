"""A user's own smooth convex objective over a domain."""
