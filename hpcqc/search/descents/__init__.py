"""The ways to descend. Each goes on from the state's leader, and tells the state of every iterate."""
