"""Reading a kernel's x86 machine code."""

import re
from typing import Any

import numba


def assembly(kernel: Any) -> str:
    """Give the code for the kernel's first call. Cached code cannot be read, so compile it anew."""
    fresh = numba.njit(error_model="numpy")(kernel.py_func)
    fresh.compile(getattr(kernel, "dispatcher", kernel).signatures[0])
    return fresh.inspect_asm(fresh.signatures[0])


def wide(code: str, instruction: str) -> int:
    """Count the instructions that match a pattern and work on registers of 256 bits or more."""
    return len(re.findall(instruction + r"\s[^\n]*%[yz]mm", code))
