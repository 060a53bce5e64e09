"""Balanced, unbalanced, partial and exact optimal transport."""
