"""The parts of a transport certificate that all variants share."""
