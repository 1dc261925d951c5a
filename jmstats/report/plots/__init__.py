"""Figures. matplotlib is imported only when one is drawn, and its settings are never changed."""
