"""Memory, the layout over ranks, the forecast of time, and compiling."""
