"""The front doors: choose starts and an optimizer, run them, verify, and return a `Design`."""
