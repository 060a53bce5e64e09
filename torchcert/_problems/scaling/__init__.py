"""The matrix-scaling iteration behind transport, barycentres and markets."""
