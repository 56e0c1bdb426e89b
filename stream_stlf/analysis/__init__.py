"""Backtests, identification and reports."""
