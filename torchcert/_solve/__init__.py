"""The driver loop, results and differentiation that every problem shares."""
