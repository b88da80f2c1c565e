"""The formats that belong to one program or one trade, a file for each."""
