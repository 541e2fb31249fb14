"""Hold, trace, check and differentiate users' functions."""
