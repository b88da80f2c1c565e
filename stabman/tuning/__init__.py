"""Tuning the blocks of a diagram against goals. `tune` and `pid` are the entry points.

A `diagram` of `blocks` and `elements` becomes a `closed_loop`, on which `solve` meets the `goals`.
"""
