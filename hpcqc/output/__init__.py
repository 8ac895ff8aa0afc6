"""Figures for papers, and pulses for instruments and other tools."""
