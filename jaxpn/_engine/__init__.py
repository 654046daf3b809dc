"""From a user's data to sums of scores, on one path for a frame, a stream of files and several hosts.

source -> cohort -> census -> training -> scoring; `analysis` runs them in that order.
"""
