"""SAM: weights, images and NIfTI."""

from ..sensors.lead_fields import lead_fields
from .grids import box_grid

__all__ = ["box_grid", "lead_fields"]
