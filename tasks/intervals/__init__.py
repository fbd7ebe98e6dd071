"""Prediction intervals: the distribution of a forecast's errors, and samples from it."""
