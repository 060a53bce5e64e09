"""What all other private code builds on: records, batches, settings, reports and constants."""
