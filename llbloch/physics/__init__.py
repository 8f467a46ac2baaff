"""The physics, as UFL and as operators. Start with model.py, which has the equation, and terms.py, for the energy."""
