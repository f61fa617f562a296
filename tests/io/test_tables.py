"""Workbooks, the columns of compositions, and other programs' reference tables."""

import sys

import numpy as np
import pandas as pd
import pytest
import rdata

from jaxabc import Table, read_compositions
from jaxabc.core.status import JaxabcWarning
from jaxabc.io import foreign
from jaxabc.io.readers import sheet
from tests.io.test_genotypes import INPUTS
from tests.io.test_readers import DIET, DIET_VALUES, EXPORTED, SAVED, notes, read
from tests.io.writers import joined, workbook

pytestmark = pytest.mark.filterwarnings("ignore::jaxabc.core.status.JaxabcWarning")

SIMS = np.random.default_rng(0).random((60, 3)).round(5)
NUMBERED = [[row, *values] for row, values in enumerate(SIMS, 1)]
NAMES = ["theta", "pi", "S"]


def test_parts_are_told_by_their_content():
    assert read_compositions(INPUTS / "ident.csv").columns == ("iron", "lime", "soda")
    nuts = read_compositions(INPUTS / "nuts.csv")
    assert nuts.columns == ("C", "N", "P") and "C, N, P as the parts" in notes(nuts)
    for text, parts in (
        ("C,N,P\n42,3,1\n44,2,1\n", ("C", "N", "P")),
        ("Total C,Total N\n42.5,3.1\n44.1,2.7\n", ("Total C", "Total N")),
        ("jahr,a,b,n\n1999,3.5,2.5,10\n1987,1.5,7.5,12\n", ("a", "b")),
        ("a,b,k\n3.5,2.5,1\n1.5,7.5,2\n2.5,2.5,40\n", ("a", "b")),
        ("k,a,b\n1,5,9\n2,8,3\n3,1,1\n4,7,2\n", ("a", "b")),
    ):
        assert read(read_compositions, text).columns == parts
    with pytest.raises(ValueError, match="tag could be a label, or a part"):
        read(read_compositions, "tag,a,b\n17,3.5,2.5\n9,1.5,7.5\n12,2.5,2.5\n")


@pytest.mark.parametrize("kind", ["xlsx", "xls", "ods"])
def test_a_sheet_is_chosen_or_the_only_one_with_data(kind):
    titled = workbook(kind, Notes="Diet\nAsk Ann", Diet=f"Survey\n\n{DIET}\nTotal,,9,9,9\n")
    np.testing.assert_array_equal(read(read_compositions, titled), DIET_VALUES)
    two = workbook(kind, Old="a,b\n1,3\n1,1\n", New=DIET)
    with pytest.raises(ValueError, match=r"several sheets: Old, New.*--sheet"):
        read(read_compositions, two)
    for name in ("new", 2):
        np.testing.assert_array_equal(read(read_compositions, two, sheet=name), DIET_VALUES)
    with pytest.raises(ValueError, match="no sheet 'x'"):
        read(read_compositions, two, sheet="x")
    with pytest.raises(ValueError, match="spreadsheet"):
        read(read_compositions, two[: len(two) // 2])


def test_a_workbook_has_limits_and_needs_its_extra(monkeypatch):
    content = workbook("xlsx", Diet=DIET)
    for limit in ("MAX_CELLS", "MAX_BYTES"):
        with monkeypatch.context() as patch, pytest.raises(ValueError, match="the limit"):
            patch.setattr(sheet, limit, 10)
            read(read_compositions, content)
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match="pip install python-calamine"):
        read(read_compositions, content)


def test_a_row_counter_is_no_summary():
    with pytest.warns(JaxabcWarning, match="theta as parameters; pi as summaries. Left out Sim"):
        assert Table.from_file(INPUTS / "sims.txt", params="theta").summary_names == ("pi",)


def assert_simulations(table):
    assert table.summary_names == ("pi", "S")
    np.testing.assert_allclose(
        np.column_stack([table.params["theta"], table.summaries]), SIMS, 1e-6
    )


TOOLBOX = joined([["Sim", *NAMES], *NUMBERED], "\t").replace("\n", "\t\n")
CSV = joined([["k", *NAMES], *NUMBERED])
TEXTS = {
    "ABCtoolbox": TOOLBOX,
    "files joined": TOOLBOX.replace("\n31\t", "\nSim\ttheta\tpi\tS\t\n31\t"),
    "padded": joined([[f"{cell:>12}" for cell in row] for row in [NAMES, *SIMS]], " "),
    "padded with commas": joined([[f"{cell:^12}" for cell in row] for row in [NAMES, *SIMS]]),
    "write.table": '"theta" "pi" "S"\n' + joined([[f'"{n}"', *row] for n, *row in NUMBERED], " "),
    "write.csv2": joined([['""', *NAMES], *NUMBERED], ";").replace(".", ","),
    "no units": CSV.replace("\n", "\n-,-,-,-\n", 1),
    "savetxt": "# made on a Monday in the old lab\n# theta pi S\n" + joined(SIMS, " "),
    **{name: SAVED[name](CSV) for name in SAVED if name != "lower case"},
    **{name: change(CSV) for name, change in EXPORTED.items()},
}


@pytest.mark.parametrize("size", [300, 2**20])
def test_reference_tables_of_any_length(size, monkeypatch):
    monkeypatch.setattr(foreign, "_SMALL_BYTES", size)
    for name, text in TEXTS.items():
        print(name)
        assert_simulations(read(Table.from_file, text, params="theta"))
    with pytest.raises(ValueError, match="line 51, column theta: 'x"):
        read(Table.from_file, CSV.replace("\n50,", "\n50,x"), params="theta")


def test_a_padded_table_of_over_four_megabytes():
    text = "     theta        pi         S\n" + f"{0.5:>40}{1.25:>30}{7:>30}\n" * 45_000
    table = read(Table.from_file, text + "  1  2  3\n", params="theta")
    assert len(text) > 2**22 and len(table) == 45_001
    assert table.summaries[-2:].tolist() == [[1.25, 7], [2, 3]]


def test_reference_tables_in_workbooks_and_r_files(tmp_path):
    assert_simulations(read(Table.from_file, workbook("xlsx", Runs=CSV), params="theta"))
    frame = pd.DataFrame(SIMS, columns=NAMES)
    rdata.write_rds(tmp_path / "one", frame)
    objects = {"par": frame[["theta"]], "stat": frame[["pi", "S"]], "obs": np.array([1.0, 2.0])}
    rdata.write_rda(tmp_path / "several", objects, compression="xz")
    for name in ("one", "several"):
        assert_simulations(Table.from_file(tmp_path / name, params="theta"))


def diyabc_row(scenario, *values):
    return f"{scenario:3}  " + "".join(" " * 14 if v is None else f"  {v:12.3f}" for v in values)


def test_diyabc_rows_lack_the_parameters_of_other_scenarios():
    names = "scenario" + "".join(
        f"{n:^14}" for n in ["N1", "ta", "ra", "µmic_1", "NAL_1_1", "HET_1_1"]
    )
    rows = [
        diyabc_row(1, 900, None, 0.5, 0.001, 4, 0.25),
        diyabc_row(2, 70, 30, None, 0.002, 5, 0.5),
    ]
    text = "\n".join([names, *rows, *rows]) + "\n"
    both = read(Table.from_file, text, params="N1")
    assert both.summary_names == ("NAL_1_1", "HET_1_1")
    assert both.summaries.tolist() == [[4, 0.25], [5, 0.5]] * 2
    assert both.records["scenario"].tolist() == [1, 2, 1, 2]
    with pytest.raises(ValueError, match="ta is a parameter of these scenarios alone: 2"):
        read(Table.from_file, text, params="N1,ta")
    assert read(Table.from_file, text, params="ra", scenario=1).params["ra"].tolist() == [0.5, 0.5]
    with pytest.raises(ValueError, match="line 5: 5 fields"):
        read(Table.from_file, text[:-15], params="N1")


def test_the_export_of_diyabc():
    text = (
        "2 simulated data sets\n2 scenario(s)\nscenario 1 : 1 simulated data sets\n"
        "scenario 2 : 1 simulated data sets\nscenario 1 : 1 parameters\n"
        "scenario 2 : 2 parameters\n2 summary statistics\n  1  9.0e+02  4 0.25\n"
    )
    last = "  2  7.0e+01  3.0e+01  5 0.5\n"
    table = read(Table.from_file, text + last * 2, params="s2.param1:s2.param2", scenario=2)
    assert table.summaries.tolist() == [[5, 0.5]] and table.params["s2.param2"].tolist() == [30]
    with pytest.raises(ValueError, match="truncated"):
        read(Table.from_file, text, params="s1.param1")
