"""Plants and systems, closing the loop, and frequency responses.

`norms`, `reduction`, `transfer` and `files` measure them, shrink them, realize them and read them.
"""
