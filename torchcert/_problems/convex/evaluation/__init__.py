"""Running a user's function, and its derivatives."""
