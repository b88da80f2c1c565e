"""Plants and measured responses from files.

Each format's reader lists what a file holds, and `load` makes a plant of that. `tables` finds the numbers in
text and workbooks, `responses` makes a frequency response of them, and `tools` has other programs' formats.
"""
