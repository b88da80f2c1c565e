"""The public signatures, and the layers. Run this module to print the signatures."""

import ast
import dataclasses
import enum
import inspect

import stabman
from stabman import models, plot

from .support import ROOT

LAYERS = [
    "linalg",
    "systems",
    "geometry",
    "costs",
    "optimizers",
    "search",
    "design",
    "tuning",
    "blocks",
    "goals",
    "plot",
    "models",
    "typing",
]


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(parameters))


def public_names():
    names = {
        name: getattr(stabman, name) for name in stabman.__all__ if name not in ("models", "blocks", "goals")
    }
    names |= {
        f"{home}.{name}": getattr(getattr(stabman, home), name)
        for home in ("blocks", "goals")
        for name in getattr(stabman, home).__all__
    }
    names |= {f"plot.{name}": getattr(plot, name) for name in plot.__all__}
    names |= {
        f"models.{k}": v
        for k, v in vars(models).items()
        if k[0] != "_" and getattr(v, "__module__", "") == models.__name__
    }
    return names


def public_api():
    for name, item in sorted(public_names().items()):
        if not inspect.isclass(item):
            yield name + signature(item)
            continue
        if name.startswith(("blocks.", "goals.")) or name in ("Uncertain", "UncertainDynamics"):
            yield name + (
                "" if inspect.isabstract(item) else signature(item)
            )  # their other members serve the search
            continue
        ours = [base for base in item.__mro__ if base.__module__.startswith("stabman")]
        made_by_users = not dataclasses.is_dataclass(item) and not issubclass(
            item, BaseException | enum.Enum | stabman.Design | stabman.Structure | stabman.Tuning
        )
        yield name + (signature(item) if made_by_users else "")
        members = {
            key
            for base in ours
            for key in (*vars(base), *vars(base).get("__annotations__", ()))
            if key[0] != "_"
        }
        for key in sorted(members):
            member = getattr(item, key, None)
            yield f"{name}.{key}" + (
                signature(member) if inspect.isfunction(member) or inspect.ismethod(member) else ""
            )


def test_public_signatures_are_pinned():
    assert list(public_api()) == (ROOT / "tests/public_api.txt").read_text().splitlines()


def test_imports_go_down_the_layers():
    for path in (ROOT / "stabman").rglob("*.py"):
        parts = path.relative_to(ROOT / "stabman").with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and parts != ("__init__",):
                source, target = (
                    LAYERS.index(name) if name in LAYERS else -1
                    for name in (parts[0], node.module.split(".")[0])
                )
                assert target <= source, (path.name, node.module)


def test_no_two_modules_import_each_other():
    imports = {}
    for path in (ROOT / "stabman").rglob("*.py"):
        module = path.relative_to(ROOT / "stabman").with_suffix("").parts
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        imports[module] = {
            (*module[: -node.level], *(node.module or "").split(".")) for node in nodes if node.level
        }
    assert len(imports) > 300
    assert [(one, other) for one in imports for other in imports[one] if one in imports.get(other, ())] == []


if __name__ == "__main__":
    print("\n".join(public_api()))
