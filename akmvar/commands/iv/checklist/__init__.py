"""Balance, compliers and monotonicity, after Goldsmith-Pinkham, Hull and Kolesár.

Each is UJIVE with other columns in the place of the outcome and the treatment.
"""
