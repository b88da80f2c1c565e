"""Smaller models of large systems.

A loop around a large system is analysed on such a model, and checked on the system.
"""
