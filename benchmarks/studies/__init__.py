"""Hessians, campaigns and calibrations."""
