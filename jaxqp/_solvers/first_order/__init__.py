"""Methods that need only products with the matrix, and the `iteration` that drives each of them."""
