"""Every output, and its gradient in every input, on every route, against references that share no code."""
