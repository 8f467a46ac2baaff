"""UFL expressions at one point, as a graph that NumPy can evaluate and the compiled backend can print."""
