"""Tables of numbers, in text and in workbooks.

`delimited` and `workbook` split a file into a `Sheet` of cells, `find` looks for the tables in that, and
`matrix` takes one of them as a matrix.
"""
