"""Work that a time limit or Ctrl-C leaves behind does not keep Python from exiting."""

import platform
import subprocess
import sys

import pytest

PROGRAM = """
import _thread, warnings
import jax, jaxqp
from jaxqp._proof.single_problem import Task

def endless(task):
    {start}
    {work}

Task.run = endless
warnings.simplefilter("ignore")
solution = jaxqp.minimize(jaxqp.BoxQP([[0, 1], [1, 0]], 0, -1, 1), jaxqp.BranchAndBound(time_limit={limit}))
print(jaxqp.Status(int(solution.status)).name)
raise SystemExit(3)
"""
IN_PYTHON = "while True: sum(range(100))"
IN_XLA = "jax.lax.while_loop(lambda x: x < 2, jax.numpy.cos, 0.0).block_until_ready()"


@pytest.mark.parametrize(
    ("start", "work", "limit"),
    [("_thread.interrupt_main()", IN_PYTHON, None), ("", IN_XLA, 0.5)],
    ids=["Ctrl-C in Python", "time limit in XLA"],
)
def test_python_exits_with_its_output_and_status_though_the_work_never_ends(start, work, limit):
    if work == IN_XLA and platform.libc_ver()[0] != "glibc":
        pytest.skip("a native call is waited for on this platform")
    program = PROGRAM.format(start=start, work=work, limit=limit)
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stdout) == (3, "LIMIT\n"), result.stderr
