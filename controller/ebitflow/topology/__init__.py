"""Networks, and the files that describe them."""
