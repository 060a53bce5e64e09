"""Zero-sum Markov games."""
