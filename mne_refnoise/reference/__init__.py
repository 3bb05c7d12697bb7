"""Noise cancellation with reference sensors."""
