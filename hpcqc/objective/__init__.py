"""A pulse's value, derivatives and verdict. Only here do the numerics meet the ranks."""
