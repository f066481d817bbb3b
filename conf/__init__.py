"""Hydra configs, shipped in the wheel as ``nsde_risk.conf``."""
