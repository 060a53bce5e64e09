"""What the transport layers share."""
