import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from llbloch.formats.tables import read_table
from llbloch.support.errors import InputError

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
PULSE = ("time", "temperature")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(text, columns=PULSE, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return read_table(path, columns)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "0,300\n1.5e-12,400.5",
        "# My first run\n0 300\n1.5D-12   400.5\n",
        "time,temperature\n0,300\n1.5e−12,400.5\n",
        "x,y\n0,300\n1.5e-12,400.5\n",
        "50 fs pulse, sample B\nRange,0,100\n\ntime (ps),T (K),\n0,300,\n,,\n1.5,400.5,\nMean,350\nEnd of data\n",
        "# t [ns]  T [K]\n0 300 # start\n# pause\n0.0015 400.5\n",
        "t T\n(ps) (K)\n0 300\n1.5 400.5\n",
        "time_fs\ttemp_C\n0\t26.85\n1500\t127.35\n",
        "Zeit / ps;Temperatur / °C\n0;26,85\n1,5;127,35\n",
        "sep=;\nt;T\nfs;K\n0;300\n1.500,0;400,5\n",
        "time [fs];T\n0;300\n1\u202f500;400,5\n",
        '"Delay (ps)","Cryostat temperature (K)"\n"0","300"\n"1,5","400,5"\n',
        "t(ps) T(K)\n0,0 300,0\n1,5 400,5\n",
        "T,t\nK,ps\n400.5,1.5\n300,0\n300,0\n",
        "T (PS),TEMP (DEG F)\n0,80.33\n1.5,261.23\n",
        ",note,T (K),T error (K),time in µs\n0,cold,300,1,0\n1,,400.5,,1.5e-6\n",
        "time,temperature\n# ps,K\n0.000,300.000\n1.500,400.500\n",
        "| TimePs | T |\n|---|---|\n| 0 | 300 |\n| 1.5 | 400.5 |\n",
    ],
)
def test_spellings_of_one_table(read, text):
    time, temperature = read(text)
    assert time * 1e12 == pytest.approx([0, 1.5]) and temperature == pytest.approx([300, 400.5])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no row of two numbers"),
        ("t,T\n0,300\n", "fewer than two"),
        ("0,300\n0,300\n", "same time"),
        ("0,300\n1,400\n0,301\n", "line 3: .*line 1"),
        ("t,T\n0,abc\n1,400\n2,500\n", "line 2: .*'abc'"),
        ("0,abc\n1,400\n2,500\n", "line 1"),
        ("0;300\n1,400\n2,500\n3,600\n", "line 1"),
        ("0,300\n1,\n2,500\n", "line 2: .*missing"),
        ("0,300\n1,400\n2\n", "line 3: .*missing"),
        ("0,300\n1,400\nabc,500\n", "line 3"),
        ("0,300\n1,400\n#DIV/0!,#DIV/0!\n", "line 3"),
        ("0,300\n#N/A,400\n2,500\n", "line 2"),
        ("0,300\n1,NaN\n2,500\n", "line 2: .*NaN"),
        ("0,300\n1,inf\n", "line 2: .*finite"),
        ("0,300\n1,1e999\n", "line 2: .*too large"),
        ("0,300\n1,-20\n", "line 2: .*0 K"),
        ("t (days),T\n0,300\n1,400\n", "line 1: .*'days'"),
        ("time_days,T\n0,300\n1,400\n", "line 1: .*'days'"),
        ("t,T/Tc\n0,0.5\n1,0.9\n", "line 1: .*'tc'"),
        ("t,T\ndays,K\n0,300\n1,400\n", "line 2: .*'days'"),
        ("t (ps),T\nns,K\n0,300\n1,400\n", "line 2: .*contradicts"),
        ("# times are in ps\n0,300\n1,400\n", "line 1: .*'ps'"),
        ("0,300\n1,400\nTimes are in ns\n", "line 3: .*'ns'"),
        ("s,C\nt,T\n0,300\n1,400\n", "line 1: .*'C'"),
        ("t,ΔT (K)\n0,3\n1,4\n", "line 1: cannot tell"),
        ("t,power\n0,300\n1,400\n", "line 1: cannot tell"),
        ("t,T_e,T_lattice\n0,300,300\n1,400,310\n", "line 1: .*both"),
        ("0,300,1\n1,400,2\n", "line 1: found 3 cells"),
        ("t,T\n0,300\n1,5,400\n", "line 3: found 3 cells"),
        ("t power T x\n0 1 300 5\n1 400 5\n", "line 3: found 3 cells"),
        ("t;T\n0;300\n1;1,200\n", "line 3: .*thousands"),
        ("t;T\n0;300\n1;1.200\n", "line 3: .*thousands"),
        ("t;T\n0,5;300\n1.5;400\n", "line 2: .*decimal comma"),
        ("t (ps),T\n0,300\n1,400\nt (ns),T\n2,500\n", "line 4"),
    ],
)
def test_refusals(read, text, cause):
    with pytest.raises(InputError, match=f"table.csv: .*{cause}"):
        read(text)


def test_material_tables(read):
    chi, m = ("temperature", "chi"), ("temperature", "m_equilibrium")
    assert np.array_equal(read("χ,T\n0,0\ninf,650\n0.002,700\n", chi), [[0, 650, 700], [0, np.inf, 0.002]])
    for header in ("temperature,m_equilibrium", "T (K),M/Ms", "T,m_e\nK,1", "T,m [-]"):
        assert np.array_equal(read(f"{header}\n0,1\n650,0\n", m), [[0, 650], [1, 0]])
    for header, columns in [("T,chi", m), ("T,M (A/m)", m), ("T,1/chi", chi), ("T,chi (emu/mol)", chi)]:
        with pytest.raises(InputError, match="line 1"):
            read(f"{header}\n0,1\n650,0\n", columns)


@seeded
@given(
    st.dictionaries(st.floats(0, 1e3, allow_subnormal=False), st.floats(1, 2e3), min_size=2, max_size=6),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t.", " .", " ,"]),
    st.sampled_from(["", "t (s){}T (°K)\r\n"]),
    st.sampled_from(["utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_round_trip(read, table, marks, header, encoding):
    rows = "".join(f"{x:.17e}{marks[0]}{y:.17e}\r\n" for x, y in table.items()).replace(".", marks[1])
    result = read(header.format(marks[0]) + rows, encoding=encoding)
    assert list(zip(*result)) == sorted(table.items())


@seeded
@given(st.integers(0, 60), st.integers(0, 60), st.text(',;\t "\n.-e09#(/tT\0∞', max_size=4))
def test_mutations_are_read_or_refused(read, start, length, patch):
    text = "Run 5\ntime (ps),T (°C)\nps,°C\n0,300\n1.5,400.5\n3,350\nMean,350\n"
    try:
        time, temperature = read(text[:start] + patch + text[start + length :])
    except InputError:
        return
    assert (np.diff(time) > 0).all() and np.isfinite([time, temperature]).all()
