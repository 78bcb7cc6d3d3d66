"""Methods: each supplies the gradient of a data term."""
