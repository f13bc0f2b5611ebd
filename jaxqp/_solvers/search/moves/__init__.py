"""The moves of a search. A population is an array of shape (n, members), with one point in each column."""
