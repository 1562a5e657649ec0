"""No two folders need each other, and `import nldiff` needs only NumPy."""

import ast
import importlib.util
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parent.parent


def python_imports(top):
    """Each (importer, imported) pair of paths, with those in functions and for type checking."""
    for file in top.glob("nldiff/**/*.py"):
        package = ".".join(file.parent.relative_to(top).parts)
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                names = [f"{base}.{alias.name}" for alias in node.names]
            else:
                continue
            for name in names:
                if name.split(".")[0] == "nldiff":
                    yield file.relative_to(top), file_of(name, top).relative_to(top)


def file_of(name, top):
    """The file of a module, or of the module that holds a name."""
    path = top.joinpath(*name.split("."))
    files = (path / "__init__.py", path.with_suffix(".py"), path.with_suffix(".pyi"))
    return next(filter(Path.is_file, files), None) or file_of(name.rpartition(".")[0], top)


def cpp_includes(top):
    for file in top.glob("nldiff/**/*.hpp"):
        for name in re.findall(r'^#include [<"](nldiff/[^>"]+)', file.read_text(), re.M):
            yield file.relative_to(top), Path(name)


def cycles(pairs):
    """For each folder that needs itself by way of its siblings, the shortest such way."""
    needs = defaultdict(set)
    for user, used in pairs:
        # The dependence is between the two entries of the folder where the paths part.
        for depth, (ours, theirs) in enumerate(zip(user.parts, used.parts, strict=False), 1):
            if ours != theirs:
                needs[Path(*user.parts[:depth])].add(Path(*used.parts[:depth]))
                break
    found = []
    for folder in sorted(entry for entry in needs if not entry.suffix):
        ways, seen = [[folder]], set()
        for way in ways:
            if folder in needs[way[-1]]:
                found.append(" -> ".join(entry.name for entry in [*way, folder]))
                break
            ways += [[*way, entry] for entry in sorted(needs[way[-1]] - seen)]
            seen |= needs[way[-1]]
    return found


def test_no_python_folders_need_each_other():
    pairs = set(python_imports(ROOT / "python"))
    assert (Path("nldiff/cli/__init__.py"), Path("nldiff/cli/run.py")) in pairs
    assert cycles(pairs) == []


def test_no_cpp_folders_need_each_other():
    pairs = set(cpp_includes(ROOT / "cpp" / "include"))
    assert (Path("nldiff/nldiff.hpp"), Path("nldiff/operator.hpp")) in pairs
    assert cycles(pairs) == []


def test_a_cycle_through_a_lone_module_is_found(tmp_path):
    sources = {
        "io/case.py": "from .. import loop",
        "io/store.py": "import os",
        "loop.py": "def save():\n    from .io.store import Store",
        "cli/run.py": "import nldiff.io.case",
    }
    for name, source in sources.items():
        path = tmp_path / "nldiff" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(source)
    assert cycles(python_imports(tmp_path)) == ["io -> loop.py -> io"]


def test_importing_loads_only_numpy():
    code = """
import sys
before = set(sys.modules)
import nldiff
print(*{name.partition(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)
"""
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {name for name in loaded if not name.startswith("_")} == {"nldiff", "numpy"}
