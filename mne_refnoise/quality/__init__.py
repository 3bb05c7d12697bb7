"""Measures, plots and the HTML report."""
