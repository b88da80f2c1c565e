"""Plants, closing the loop, norms, frequency response, reduction and files."""
