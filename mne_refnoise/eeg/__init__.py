"""Gain calibration, eye-artefact filters and wavelet shrinkage."""
