"""Numerical methods that belong to no one problem."""
