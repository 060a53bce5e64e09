"""Derivatives of a transport solve, from its optimality conditions; see docs/gradients.md.

For a dense cost every operation here is itself differentiable, which gives the double backward.
"""
