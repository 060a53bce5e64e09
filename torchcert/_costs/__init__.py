"""Transport costs as operators, so that dense, streamed and separable costs share one solver."""
