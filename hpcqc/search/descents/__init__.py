"""Newton and quasi-Newton descents."""
