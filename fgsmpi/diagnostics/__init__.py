"""Signs that a result is not to be trusted. Any method may use any of them."""
