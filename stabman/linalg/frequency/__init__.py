"""The complex matrices of a frequency response.

Their singular values, their structured singular values, and where those cross a level.
"""
