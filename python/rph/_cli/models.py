"""A problem from a Python file: a model for mpi-sppy, or one that defines `problem`."""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from importlib.abc import MetaPathFinder
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

import rph
from rph._cli.creators import from_creator, has_creator
from rph._problem import compiled_of
from rph._types import never

_PYSP = """\
{path} looks like a model for PySP, which mpi-sppy can read. Put these lines into a new file, such \
as pysp_problem.py, and give rph that one:

    import rph
    from mpisppy.utils.pysp_model import PySPModel

    pysp = PySPModel({model!r}, {tree!r})
    problem = rph.Problem.from_mpisppy(pysp.scenario_creator, pysp.all_scenario_names)
{note}"""


def load_model(
    path: Path, scenarios: int | list[str] | None, settings: dict[str, str]
) -> rph.Problem | rph.StagewiseProblem:
    if not path.is_file():
        raise rph.ModelError(f"{path} does not exist")
    with _running(path):
        module = _imported(path)
        problem, is_asked = getattr(module, "problem", None), scenarios is not None or settings
        if isinstance(problem, rph.Problem) and not is_asked:
            # Its `build` is the user's code too.
            compiled_of(problem).classify(never)
            return problem
        if isinstance(problem, rph.StagewiseProblem) and not is_asked:
            problem._program()
            return problem
        if has_creator(module):
            return from_creator(module, scenarios, settings)
    if isinstance(problem, rph.Problem | rph.StagewiseProblem):
        raise rph.ModelError(
            "--cc-indicator-var, --cc-alpha, --scenarios and --set need a scenario_creator, and "
            f"{path} has none"
        )
    if _is_for_pysp(module, path):
        raise rph.ModelError(_pysp_advice(module, path))
    raise rph.ModelError(
        f"{path} defines neither a function scenario_creator nor an rph.Problem called problem"
    )


def _is_for_pysp(module: ModuleType, path: Path) -> bool:
    if path.name == "ReferenceModel.py" or hasattr(module, "pysp_instance_creation_callback"):
        return True
    has_model = any(type(own).__module__.startswith("pyomo.") for own in vars(module).values())
    return has_model and (path.parent / "ScenarioStructure.dat").is_file()


def _pysp_advice(module: ModuleType, path: Path) -> str:
    """PySP's examples keep the tree beside the model, or in a folder next to the model's."""
    path, name = path.resolve(), "ScenarioStructure.dat"
    if hasattr(module, "pysp_scenario_tree_model_callback"):
        trees = [path]
    else:
        places = (path.parent, name), (path.parent, f"*/{name}"), (path.parent.parent, f"*/{name}")
        trees = next(filter(None, (sorted(folder.glob(own)) for folder, own in places)), [])
    note = "" if len(trees) == 1 else f"\nThe second path must be that of your {name}."
    tree = str(trees[0]) if len(trees) == 1 else name
    return _PYSP.format(path=path.name, model=str(path), tree=tree, note=note).rstrip()


@contextmanager
def _running(path: Path) -> Iterator[None]:
    """What the user's code prints goes to standard error, and what it raises is bad input."""
    sys.meta_path.insert(0, finder := _WithoutMpi())
    try:
        with redirect_stdout(sys.stderr):
            yield
    except (rph.ModelError, rph.SolveError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame.lineno for frame in frames if Path(frame.filename) == path.resolve()]
        where = f"{path}, line {own[-1]}" if own else str(path)
        notes = "".join(f"; {note}" for note in getattr(error, "__notes__", ()))
        raise rph.ModelError(f"{where}: {type(error).__name__}: {error}{notes}") from error
    finally:
        sys.meta_path.remove(finder)


class _WithoutMpi(MetaPathFinder):
    """Importing mpi-sppy starts MPI, which opens network ports, unless it finds no mpi4py. So this
    hides mpi4py from it, but not from a model that imports mpi4py itself."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> None:
        is_starting = "mpisppy" in sys.modules and not hasattr(sys.modules["mpisppy"], "haveMPI")
        if is_starting and name in ("mpi4py", "mpi4py.MPI"):
            raise ModuleNotFoundError("rph runs without MPI", name=name)


def _imported(path: Path) -> ModuleType:
    """As `python model.py` would find its neighbours, but without running its main block."""
    path = path.resolve()
    sys.path.insert(0, str(path.parent))
    name = path.stem if path.stem not in sys.modules else f"_rph_model_{path.stem}"
    spec = spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    sys.modules[name] = module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
