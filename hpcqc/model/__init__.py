"""The physics, as frozen dataclasses and pure functions. Times are in ns, all else in rad/ns."""
