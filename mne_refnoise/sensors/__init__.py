"""Coil geometry, field models and the DROS systems."""
