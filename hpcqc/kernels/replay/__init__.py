"""The independent Runge-Kutta integrator."""
