"""What acts across the cuts in a mesh, where u may jump: terms with a gradient, and the torque of a current."""
