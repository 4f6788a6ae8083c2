"""Correlations, tests, regressions, decompositions and transforms, with a file for each topic.

A topic's file holds its results and public functions, which take any form of data, and then
its formulas, which take one series in which NaN at either end is padding and NaN inside is a
gap. `statistic.compute` runs a formula on the data.
"""
