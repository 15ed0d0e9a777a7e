"""Imports go one way, as docs/architecture.md says. Those inside functions count too."""

import ast
import graphlib
from functools import cache
from pathlib import Path

import pytest

from nssbench.store.fingerprint import ONLY_IN_SCORES

PACKAGE = Path(__file__).parents[1] / "nssbench"
BASE = {"errors", "notices", "metrics", "result"}
MAY_IMPORT = {
    "errors": set(),
    "notices": set(),
    "metrics": set(),
    "result": BASE,
    "model": BASE,
    "store": BASE,
    "targets": BASE | {"model"},
    "samplers": BASE | {"model", "store"},
    "certify": BASE | {"model"},
    "reports": BASE | {"store"},
    "config": BASE | {"model", "store", "targets", "samplers"},
    "scoring": BASE | {"model", "store", "targets", "samplers", "config"},
    "runners": BASE | {"model", "store", "targets", "samplers", "certify", "scoring", "config"},
    "bilby": BASE | {"model", "targets", "runners"},
    "cobaya": BASE | {"model", "targets", "runners"},
}
MAY_IMPORT["cli"] = set(MAY_IMPORT)
HYDRA = {"hydra", "hydra_plugins", "omegaconf", "submitit"}
PEERS = {"blackjax", "dynesty", "jaxns", "nautilus", "ultranest"}
FILES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


@cache
def imports(module):
    names = set()
    for node in ast.walk(ast.parse(FILES[module].read_bytes())):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            members = (f"{node.module}.{alias.name}" for alias in node.names)
            names |= {member if member in FILES else node.module for member in members}
    return names


def modules_of(layer):
    return [module for module in FILES if f"{module}.".startswith(f"nssbench.{layer}.")]


def strays(importers, is_allowed):
    return {(module, name) for module in importers for name in imports(module) if not is_allowed(name)}


def test_every_part_of_the_package_has_its_layer():
    assert {module.split(".")[1] for module in FILES if "." in module} == {*MAY_IMPORT, "__main__"}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    allowed = {module for each in {layer, *MAY_IMPORT[layer]} for module in modules_of(each)}
    assert not strays(modules_of(layer), lambda name: name not in FILES or name in allowed)


def test_no_sampler_imports_what_a_runs_identity_leaves_out():
    left_out = {path for pattern in ONLY_IN_SCORES for path in PACKAGE.glob(pattern)}
    importers = [*modules_of("samplers"), *modules_of("model")]
    assert strays(importers, lambda name: FILES.get(name) not in left_out) == set()


def test_a_truth_shares_no_code_with_a_sampler():
    reached, waiting = set(), modules_of("certify")
    while waiting:
        reached.add(module := waiting.pop())
        waiting += list(imports(module) - reached) if module in FILES else []
    assert not reached & {*modules_of("samplers"), *modules_of("metrics")}
    assert not {name.partition(".")[0] for name in reached} & PEERS
    assert not strays(modules_of("samplers"), lambda name: name not in modules_of("certify"))


def test_no_modules_import_each_other():
    graphlib.TopologicalSorter({module: imports(module) & FILES.keys() for module in FILES}).prepare()


def test_only_config_and_dispatch_know_hydra():
    others = FILES.keys() - {*modules_of("config"), *modules_of("runners.dispatch")}
    assert not strays(others, lambda name: name.partition(".")[0] not in HYDRA)


def test_the_generic_reports_know_nothing_of_the_paper():
    generic = {*modules_of("reports")} - {*modules_of("reports.paper"), "nssbench.reports.report"}
    assert not strays(generic, lambda name: name not in modules_of("reports.paper"))


def test_every_package_and_module_says_what_it_is_for():
    assert not [
        module for module, path in FILES.items() if not ast.get_docstring(ast.parse(path.read_bytes()))
    ]
