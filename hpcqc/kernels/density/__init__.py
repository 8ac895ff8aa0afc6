"""Steps of Lindblad's equation, and their adjoint."""
