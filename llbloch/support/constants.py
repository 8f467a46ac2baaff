"""CODATA 2022, in SI. Importing them from SciPy would double the time in which a case is checked."""

MU_0 = 1.25663706127e-6
MU_B = 9.2740100657e-24
BOLTZMANN = 1.380649e-23
CHARGE = 1.602176634e-19
HBAR = 1.0545718176461565e-34
