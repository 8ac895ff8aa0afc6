"""How states move: the sweeps and the replay of each kind of Dynamics, split over ranks."""
