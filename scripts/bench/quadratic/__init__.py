"""The races on quadratic and linear programs."""
