"""Transport in which some pairs are forbidden, or have huge costs."""
