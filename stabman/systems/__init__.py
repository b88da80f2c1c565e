"""Plants, closing the loop and frequency response; with `norms`, `reduction` and `files`."""
