"""Geodesics: following one from a gain, and finding the one between two gains."""
