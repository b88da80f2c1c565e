"""Costs that are the highest of many smooth pieces, and so have kinks.

The pieces are the peaks of a frequency response, the poles, or the values of a step response.
"""
