"""Predictions for large N, from the saddle-point equations."""
