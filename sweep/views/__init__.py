"""Figures, reports, exports and terminal output."""
