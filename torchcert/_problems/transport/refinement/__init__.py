"""Potentials that are exact at every point, and the derivatives that need them; see docs/gradients.md.

A small gap says nothing of a light point, nor of how nearly separate groups of points lie to each other.
"""
