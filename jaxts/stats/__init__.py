"""Correlations, tests, least squares and decompositions.

Each function takes one series, in which NaN at either end is padding.
"""
