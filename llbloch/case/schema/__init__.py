"""Every table of a case file. The keys that the Python API shares are declared in physics/, and the others here.

The text of each key is its entry in docs/case.md, which scripts/case_reference.py writes.
"""
