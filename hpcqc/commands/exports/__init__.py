"""Pulses for instruments and other tools."""

EXPORT_FORMATS = ("csv", "npz", "coefficients", "quandary", "qua", "zurich", "hdawg", "qblox", "openpulse")
SIDEBANDS = ("upper", "lower")
