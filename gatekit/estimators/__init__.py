"""The estimators. Each finds unit weights or fitted surfaces, and hands them to `inference`.

Read `gatekit/method.py` first. To follow the full least squares, read least_squares, regression,
cell, standard_errors and splitting, in that order.
"""
