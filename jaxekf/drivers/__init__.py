"""Take a filter through whole sequences."""
