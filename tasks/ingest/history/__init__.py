"""Turns tables into observations, and lays them over the stored history."""
