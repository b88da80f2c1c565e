"""Measured frequency responses in files.

`headings` parses a table's headings with the known `words`, `columns` chooses and converts the columns, and
`load` tells the formats apart.
"""
