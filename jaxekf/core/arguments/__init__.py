"""Turn what users pass into arrays, or say why that cannot be done."""
