import subprocess
import sys

SCRIPT = """
import importlib, pathlib, pkgutil, sys

for package in ("llbloch.formats", "llbloch.storage"):
    for module in pkgutil.iter_modules(importlib.import_module(package).__path__):
        importlib.import_module(f"{package}.{module.name}")
sys.modules["llbloch.formats.tables"].read_table(pathlib.Path(sys.argv[1]), ("time", "temperature"))
print(sorted({"firedrake", "mpi4py", "pandas", "pint"} & set(sys.modules)))
"""


def test_formats_and_storage_load_no_slow_library_even_for_a_table_with_units(tmp_path):
    (tmp_path / "pulse.csv").write_text("t (ps),T (deg C)\n0,20\n1,400\n")
    result = subprocess.run([sys.executable, "-c", SCRIPT, tmp_path / "pulse.csv"], capture_output=True, text=True)
    assert result.stdout.strip() == "[]", result.stderr
