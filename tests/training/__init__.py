"""The monitor, the rules and the callbacks."""
