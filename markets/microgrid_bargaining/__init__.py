"""Microgrids that trade through soft open points, under chance constraints, and bargain over the gain."""
