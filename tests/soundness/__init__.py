"""Random instances of every problem, and referees for them. The tests and scripts/soak.py share these."""
