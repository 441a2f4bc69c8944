"""Nominal seconds for each box, by which work is counted. They are about one core's, and only their ratios matter."""

MULTIPLICATION = 1.5e-11  # in a matrix product
OPERATION = 3e-11  # any other in a kernel
ROW = 1.8e-10  # of a record: writing it, summing its range, and reading it again
SERIES = 5e-9  # of one smooth function
