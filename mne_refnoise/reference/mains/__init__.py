"""Mains removal that needs neither references nor sensor positions."""

from ...core.mains import find_mains

__all__ = ["find_mains"]
