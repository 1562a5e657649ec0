"""Writes `data/`. Run it only with release 0.1.0 installed, from a checkout of its pages:

cd tests && python -m release.record PATH_OF_THAT_CHECKOUT
"""

import contextlib
import importlib
import inspect
import json
import pickle
import re
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.integrate import solve_ivp

import nldiff as nd
from nldiff import cli
from nldiff.io.case import read_case
from nldiff.io.store import Store

from . import samples
from .samples import DATA

PACKAGES = ["nldiff", "nldiff.paper", "nldiff.mpi"]
MODULES = (
    "boundary cli errors filters grid io.fields kernels metrics operator plotting ranges schemes "
    "solution solve steppers steppers.adaptive steppers.euler paper.cases paper.experiments "
    "paper.figures paper.problems paper.setups paper.study paper.tables paper.timing"
)
FRAMES_BEFORE_THE_INTERRUPTION = 3


def write_json(name, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (DATA / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def record_interface():
    signatures, members, homes = {}, {}, {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            value, path = getattr(package, name), f"{package.__name__}:{name}"
            homes[path] = value
            signatures[path] = samples.parameters(value)
            if not inspect.isclass(value):
                continue
            ours = [base for base in value.__mro__ if base.__module__.startswith("nldiff")]
            names = {n for base in ours for n in [*vars(base), *inspect.get_annotations(base)]}
            members[path] = sorted(n for n in names if n == "__call__" or n[0] != "_")
            for member in members[path]:
                if inspect.isfunction(method := getattr(value, member, None)):
                    signatures[f"{path}.{member}"] = samples.parameters(method)
    modules = {}
    for name in MODULES.split():
        module = importlib.import_module(f"nldiff.{name}")
        modules[module.__name__] = [
            path for path, value in homes.items() if value.__module__.startswith(module.__name__)
        ]
    write_json("signatures.json", signatures)
    write_json("members.json", members)
    write_json("modules.json", modules)
    commands = samples.flags(cli._parser())
    write_json("flags.json", {f"{c}:{f}": v for c in commands for f, v in commands[c].items()})


def record_pickles():
    operators, convolution, u = samples.operators(), samples.convolution(), samples.field()
    results = {name: op(u, samples.TIME) for name, op in operators.items()}
    results["convolution"] = convolution(u)
    solution = samples.run(operators["ball"], nd.Adaptive(1e-7))
    results["frames"] = solution.frames
    objects = {**operators, "convolution": convolution, "solution": solution}
    objects["steppers"] = samples.steppers()
    (DATA / "pickles").mkdir(exist_ok=True)
    for name, value in objects.items():
        (DATA / "pickles" / f"{name}.pickle").write_bytes(pickle.dumps(value))
    solution.save(DATA / "solution.nc")
    np.savez_compressed(DATA / "results.npz", **results)


def end_of(path):
    """Euler's own last frame, or else the solution in continuous time, by SciPy."""
    case = read_case(path)
    op, reaction = case.operator(1), case.reaction(threads=1)
    op = nd.Operator(
        op.grid, op.spatial, op.range_kernel, scheme=nd.Ptw(), boundary=op.boundary, mask=op.mask
    )
    u0 = case.initial(slice(0, op.grid.shape[0]))
    if isinstance(case.stepper, nd.Euler):
        return nd.solve(
            op, u0, case.t_end, reaction=reaction, stepper=case.stepper, save_at=case.times
        ).u

    def rhs(t, flat):
        u = flat.reshape(u0.shape)
        return (op(u, t) + (reaction(t, op.grid.coords, u) if reaction else 0)).ravel()

    ends = solve_ivp(rhs, (0, case.t_end), u0.ravel(), rtol=1e-8, atol=1e-10).y[:, -1]
    return ends.reshape(u0.shape)


def record_interrupted_runs():
    publish = Store.publish

    def publish_and_stop(store):
        publish(store)
        if store.frames == FRAMES_BEFORE_THE_INTERRUPTION:
            raise KeyboardInterrupt

    with contextlib.chdir(DATA / "runs"), mock.patch.object(Store, "publish", publish_and_stop):
        np.save("food.npy", samples.field())
        cases = sorted(Path().glob("*.toml"))
        for case in cases:
            assert cli.main(["run", str(case), "-o", f"{case.stem}.nc", "--overwrite"]) == 130
        np.savez_compressed("ends.npz", **{case.stem: end_of(case) for case in cases})


def record_pages(checkout):
    folder = DATA / "pages"
    folder.mkdir(exist_ok=True)
    for page in [checkout / "README.md", *(checkout / "docs").glob("*.md")]:
        blocks = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S)
        if code := "".join(text for language, text in blocks if language == "python"):
            (folder / f"{page.stem}.txt").write_text(code)
        for number, text in enumerate(text for language, text in blocks if language == "toml"):
            (folder / f"{page.stem}-{number}.toml").write_text(text)
    shutil.copytree(checkout / "python/nldiff/examples", DATA / "examples", dirs_exist_ok=True)
    fields = {}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for path in samples.snippets():
            fields |= samples.run_snippet(path)
        for path in samples.cases():
            fields |= samples.run_case(path)
    np.savez_compressed(folder / "fields.npz", **fields)


if __name__ == "__main__":
    assert nd.__version__ == "0.1.0"
    record_interface()
    record_pickles()
    record_interrupted_runs()
    record_pages(Path(sys.argv[1]))
