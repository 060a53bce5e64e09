"""The layers and their results; import them from `torchcert`."""
