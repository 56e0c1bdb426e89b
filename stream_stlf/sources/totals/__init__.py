"""Portfolios: the totals of changing sets of meters, as ordinary readings."""
