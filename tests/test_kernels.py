"""What a kernel does with arguments that it was not made for, and with machine code that is out of date."""

import os
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest

from stream_stlf.core.arrays import Singles
from stream_stlf.numeric.kernels import entry, kernel


class Table(NamedTuple):
    rows: Singles
    gain: float
    row: int


def first_of_row(table: Table) -> float:
    return table.gain * table.rows[table.row, 0]


ROWS = np.arange(6, dtype=np.float32).reshape(2, 3)
ODD = {
    "Fortran order": np.asfortranarray(ROWS),
    "int32": ROWS.astype(np.int32),
    "float64": ROWS.astype(np.float64),
    "strided": np.repeat(ROWS, 2, axis=1)[:, ::2],
}
UNUSABLE = {"big-endian": ROWS.astype(">f4"), "another rank": ROWS.reshape(1, 1, 1, 2, 3), "a list": ROWS.tolist()}


@pytest.mark.parametrize("name", [*ODD, *UNUSABLE])
def test_an_entry_refuses_another_array(name):
    call = entry(first_of_row)
    assert call(Table(ROWS, 2.0, 1)) == 6.0
    with pytest.raises(TypeError):
        call(Table((ODD | UNUSABLE)[name], 2.0, 1))
    assert call(Table(ROWS, 2.0, 1)) == 6.0


@pytest.mark.parametrize("name", ODD)
def test_the_first_call_does_not_decide_an_entrys_types(name):
    call = entry(first_of_row)
    with pytest.raises(TypeError):
        call(Table(ODD[name], 2, 1))
    assert call(Table(ROWS, 0.5, 1)) == 1.5
    with pytest.raises(TypeError, match="whole number"):
        call(Table(ROWS, 0.5, 0.7))


@pytest.mark.parametrize("name", ["Fortran order", "int32"])
def test_another_kernel_is_compiled_for_what_it_is_given(name):
    call = kernel(first_of_row)
    assert call(Table(ROWS, 2.0, 1)) == call(Table(ODD[name], 2.0, 1)) == 6.0


def test_a_change_to_an_inlined_kernel_in_another_file_is_noticed(tmp_path):
    def result_with(factor):
        (package / "inner.py").write_text(f"{header}@inlined\ndef scaled(x): return {factor} * x\n")
        command = [sys.executable, "-B", "-c", "from trial.outer import outer; print(outer(1))"]
        return int(subprocess.check_output(command, cwd=tmp_path, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}))

    (package := tmp_path / "trial").mkdir()
    header = "from stream_stlf.numeric.kernels import inlined, kernel\n"
    (package / "outer.py").write_text(
        f"{header}from trial.inner import scaled\n@kernel\ndef outer(x): return scaled(x)"
    )
    assert result_with(2) == 2
    assert any(tmp_path.rglob("outer*.nbi"))
    assert result_with(3) == 3
