"""What each problem has to get right."""
