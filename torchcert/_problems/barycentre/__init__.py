"""Wasserstein barycentres on a fixed support."""
