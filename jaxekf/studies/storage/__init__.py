"""Studies in files: the format, the fingerprint of an experiment, and exports."""
