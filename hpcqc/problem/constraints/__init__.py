"""Newton steps that keep the amplitude limits."""
