"""What every layer does alike."""
