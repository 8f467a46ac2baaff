import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.constants import mu_0

from llbloch.formats.tables import read_table
from llbloch.support.errors import InputError

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)
PULSE = ("time", "temperature")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def read(text, columns=PULSE, encoding="utf-8", components=()):
        path.write_bytes(text.encode(encoding))
        return read_table(path, columns, components)[:2]

    return read


@pytest.mark.parametrize(
    "text",
    [
        "0,300\n1.5e-12,400.5",
        "# My first run\n0 300\n1.5D-12   400.5\n",
        "time,temperature\n0,300\n1.5e−12,400.5\n",
        "t (ps), T (K)\n0, 300\n1.5, 400.5\n",
        "t (fs), T (K)\n0, 300\n1500, 400.5\n",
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
        ("abc,300\n1,400\n2,500\n", "line 1: a value is missing"),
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
        ("t,T/Tc\n0,0.5\n1,0.9\n", "line 1: .*'Tc'"),
        ("t,T\ndays,K\n0,300\n1,400\n", "line 2: .*'days'"),
        ("t (ps),T\nns,K\n0,300\n1,400\n", "line 2: .*contradicts"),
        ("# times are in ps\n0,300\n1,400\n", "line 1: .*'ps'"),
        ("0,300\n1,400\nTimes are in ns\n", "line 3: .*'ns'"),
        ("s,C\nt,T\n0,300\n1,400\n", "line 1: .*'C'"),
        ("t,ΔT (K)\n0,3\n1,4\n", "line 1: cannot tell"),
        ("time,delay temperature\n0,300\n1,400\n", "line 1: cannot tell"),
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


def test_a_table_that_is_too_long_or_too_wide_is_refused(read):
    with pytest.raises(InputError, match="more than 200,000 lines"):
        read("0,300\n" * 200_001)
    with pytest.raises(InputError, match="line 2: it exceeds"):
        read("0,300\n" + "1,400," * 2000)


def test_a_heat_source(read):
    time, source = read("t (ps),power (GW/cm³)\n0,0\n1,2\n", ("time", "source"))
    assert time * 1e12 == pytest.approx([0, 1]) and source == pytest.approx([0, 2e15])


def test_material_tables(read):
    chi, m = ("temperature", "chi"), ("temperature", "m_equilibrium")
    assert np.array_equal(read("χ,T\n0,0\ninf,650\n0.002,700\n", chi), [[0, 650, 700], [0, np.inf, 0.002]])
    for header in ("temperature,m_equilibrium", "T (K),M/Ms", "T,m_e\nK,1", "T,m [-]"):
        assert np.array_equal(read(f"{header}\n0,1\n650,0\n", m), [[0, 650], [1, 0]])
    for header, columns in [("T,chi", m), ("T,M (emu)", m), ("T,M (G)", m), ("T,1/chi", chi), ("T,chi (emu/mol)", chi)]:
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


@pytest.mark.parametrize(
    "header, factor",
    [("M[A/m]", 1), ("Ms (kA/m)", 1e3), ("M (MA/m)", 1e6), ("µ0M (T)", 1 / mu_0), ("M [T]", 1 / mu_0),
     ("M (emu/cm³)", 1e3), ("Magnetization (EMU/CC)", 1e3), ("4πM (G)", 1e-4 / mu_0), ("M / (kA/m)", 1e3)],
)  # fmt: skip
def test_a_magnetisation_as_instruments_write_it(read, header, factor):
    assert read(f"T (K),{header}\n0,2\n650,0\n", ("temperature", "m_equilibrium"))[1] == pytest.approx([2 * factor, 0])


@pytest.mark.parametrize(
    "text",
    [
        f"0 0 0 0\n1e-12 0 {2e-3 / mu_0} {-4e-3 / mu_0}",
        "t (ps),Bx (mT),By (mT),Bz (mT)\n0,0,0,0\n1,0,2,-4",
        "T (PS);HZ (MT);HY (MT)\n0;0;0\n1;-4;2",
        "# t (s)\tmx ()\tB_extx (T)\tB_exty (T)\tB_extz (T)\n0\t1\t0\t0\t0\n1e-12\t1\t0\t0.002\t-0.004",
        "time,H_x,H_y,H_z\nfs,Oe,Oe,kOe\n0,0,0,0\n1000,0,20,-0.04",
        "time_ps,x (mT),y (mT),z (mT)\n0,0,0,0\n1,0,2,-4",
        "time_ps,µ0Hy_mT,µ0Hz_mT\n0,0,0\n1,2,-4",
    ],
)
def test_spellings_of_one_vector(read, text):
    time, field = read(text, ("time", "field"), components=[3])
    assert time * 1e12 == pytest.approx([0, 1]) and field[1] * mu_0 == pytest.approx([0, 2e-3, -4e-3])


@pytest.mark.parametrize(
    "text, cause",
    [
        ("t,H\n0,0\n1,1", "which component"),
        ("t,Hx (T),Hy,Hz\n0,0,0,0\n1,1,1,1", "only some"),
        ("t,Bx (mT),By (mT),B3 (mT)\n0,0,0,0\n1,1,1,1", "which component 'B3"),
        ("t,Hx,Bx\n0,0,0\n1,1,1", "could both be"),
        ("t,Hx (J),Hy (J),Hz (J)\n0,0,0,0\n1,1,1,1", "not a known unit of field"),
        ("# fields in mT\n0,0,0,0\n1,1,1,1", "mentions 'mT'"),
        ("0,0,0\n1,1,1", "missing"),
    ],
)
def test_refusals_of_a_vector(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text, ("time", "field"), components=[3])


@seeded
@given(
    st.dictionaries(
        st.integers(0, 999), st.tuples(*[st.floats(-1e6, 1e6, allow_subnormal=False)] * 3), min_size=2, max_size=5
    ),
    st.permutations(range(4)),
    st.sampled_from([("A/m²", 1), ("MA/cm2", 1e10), ("mA/cm^2", 10), ("A m-2", 1)]),
    st.sampled_from(",;\t"),
)
def test_round_trip_of_a_vector_in_any_order_of_columns(read, table, order, unit, delimiter):
    rows = [
        ["t (ns)", *(f"j_{axis} [{unit[0]}]" for axis in "xyz")],
        *([t, *(f"{v:.17e}" for v in j)] for t, j in table.items()),
    ]
    text = "\n".join(delimiter.join(str(row[i]) for i in order) for row in rows)
    time, current = read(text, ("time", "current"), components=[1, 2, 3])
    assert time * 1e9 == pytest.approx(sorted(table))
    assert current / unit[1] == pytest.approx(np.array([table[t] for t in sorted(table)]))
