"""Physical constants of CODATA 2022, in SI.

Importing them from SciPy would double the time in which a case is checked.
"""

#: The permeability of vacuum, in N/A².
MU_0 = 1.25663706127e-6
#: The Bohr magneton, in J/T.
MU_B = 9.2740100657e-24
#: Boltzmann's constant, in J/K.
BOLTZMANN = 1.380649e-23
#: The elementary charge, in C.
CHARGE = 1.602176634e-19
#: The reduced Planck constant, in J s.
HBAR = 1.0545718176461565e-34
