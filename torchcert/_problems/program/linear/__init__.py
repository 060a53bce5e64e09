"""A program's matrices, the proof that one is definite, and the systems of Newton steps."""
