"""Updates that change R to suit the measurement."""
