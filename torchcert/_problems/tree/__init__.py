"""Extensive-form games: the matrix game's solver, with a tree of simplices in place of each simplex."""
