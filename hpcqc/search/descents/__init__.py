"""The ways to descend. Each goes on from the course's leader, and tells the course of every iterate."""
