"""Synthetic aperture magnetometry."""
