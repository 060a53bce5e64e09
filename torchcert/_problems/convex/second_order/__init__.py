"""The Hessian of a user's function, and the Newton steps and tests that use it."""
