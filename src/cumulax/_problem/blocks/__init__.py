"""Observation blocks: groups of sensors whose values have one kind of distribution.

Blocks are independent of each other given the state. Each validates, scores, predicts and samples
its own sensors' values, so the code that uses them need not ask what noise or data the user gave.
"""
