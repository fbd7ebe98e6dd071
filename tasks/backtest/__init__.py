"""Scores the candidates on earlier windows, chooses the one to publish, and scores earlier published forecasts."""
