"""What every call does with its arguments, and the hints that it gives about their misuse."""
