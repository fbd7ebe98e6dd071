"""Backtests, selection, intervals and live accuracy."""
