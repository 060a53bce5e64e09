"""The loop in which searches propose and certifiers decide."""
