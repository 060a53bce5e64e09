"""Correlated equilibria of games with any number of players."""
