"""Circuits, qudits, their couplings and lifetimes, and what may differ on a real device."""
