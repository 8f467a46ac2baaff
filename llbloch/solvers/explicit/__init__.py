"""The explicit path of the adaptive scheme, with and without thermal noise. It needs nodal quadrature at degree 1."""
