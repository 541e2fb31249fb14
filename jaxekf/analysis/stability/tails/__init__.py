"""How likely is a large error? Probabilities too small for a plain study to see."""
