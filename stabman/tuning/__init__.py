"""Block diagrams, tunable blocks, goals, and `tune`."""
