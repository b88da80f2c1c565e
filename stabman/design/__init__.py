"""The entry points for a `Plant`.

Each checks its arguments into a `Request`. The `router` chooses a `Backend`, runs the search, and returns a
`Design`.
"""
