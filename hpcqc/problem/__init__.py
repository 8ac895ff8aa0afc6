"""A control problem, and the interfaces of its four kinds of part: Target, Cost, Signal and Dynamics."""
