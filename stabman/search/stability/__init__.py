"""Finding a stabilizing gain by a homotopy, and the modes that no gain moves.

`stabilizing` puts the homotopy on the search's loop, which makes it `stabilize`.
"""
