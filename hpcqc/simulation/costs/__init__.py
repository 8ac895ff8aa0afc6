"""The objective's terms beside the infidelity."""
