"""SAM: weights, images and NIfTI."""

from ..sensors.lead_fields import lead_fields
from .head import box_grid

__all__ = ["box_grid", "lead_fields"]
