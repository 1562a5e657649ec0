"""One C++ header holds all that depends on the operating system or the compiler."""

import re
from pathlib import Path

import pytest

CPP = Path(__file__).parent.parent / "cpp"
PLATFORM = CPP / "include" / "nldiff" / "detail" / "platform.hpp"

# Each kind, with its pattern and with lines that it must find.
SPECIFICS = {
    "a compiler's own name": (
        r"\b(?!__m(?:128|256|512|mask)|__VA_ARGS__)(?:__\w+|_[A-Z]\w+)",
        ["#if defined(__AVX2__)", "__builtin_prefetch(p);", "T* __restrict p", "#ifdef _WIN32"],
    ),
    "an attribute": (r"\b(?:gnu|clang|msvc)::", ["[[gnu::noinline]] void f();"]),
    "a pragma": (r"#\s*pragma\s+(?!once)\w+", ["#pragma GCC unroll 4"]),
    "assembly": (r"\basm\b", ['asm("" : "+m"(x));']),
    "a system's header": (
        r"#\s*include <(?!Python\.h|pybind11/|pocketfft)[\w/]+\.h>",
        ["#include <sys/mman.h>", "#include <cxxabi.h>"],
    ),
    "a name beyond the standard": (
        r"\b(?:pthread_\w+|posix_\w+|aligned_alloc|alloca|_mm_[gs]etcsr|M_[A-Z0-9_]+)\b"
        r"|(?<!::)\bssize_t",
        ["2 * M_PI", "std::aligned_alloc(64, n)", "ssize_t n;"],
    ),
    "a type whose size varies": (
        r"(?<!long )\blong\b(?! long)|\b\d[\d.]*(?:e-?\d+)?U?L\b|\bstd::l(?:round|rint)\b",
        ["long double sum;", "unsigned long n;", "x + 0.5L", "1UL << 40", "std::lround(x)"],
    ),
}


def specifics(source):
    """The kind and the text of each, outside comments and strings."""
    code = re.sub(r'//.*|/\*[\s\S]*?\*/|"(?:\\.|[^"\\\n])*"', "", source)
    return [
        (kind, text)
        for kind, (pattern, _) in SPECIFICS.items()
        for text in re.findall(pattern, code)
    ]


def test_no_other_file_depends_on_the_system_or_the_compiler():
    found = {file: specifics(file.read_text()) for file in CPP.rglob("*.[ch]pp")}
    assert found.pop(PLATFORM)
    assert {file.name: kinds for file, kinds in found.items() if kinds} == {}


@pytest.mark.parametrize("kind", SPECIFICS)
def test_each_kind_is_found(kind):
    for line in SPECIFICS[kind][1]:
        assert kind in dict(specifics(line)), line
        assert specifics(f"// {line}") == []
