import shutil

import pytest

from nssbench.store import fingerprint


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    ignored = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(fingerprint.PACKAGE, tmp_path_factory.mktemp("copy") / "nssbench", ignore=ignored)


@pytest.mark.parametrize(
    ("edited", "decides_results"),
    [
        ("samplers/kernels/slice.py", True),
        ("scoring/bounds.py", True),
        ("scoring/scorer.py", False),
        ("targets/data/truths.json", False),
        ("targets/data/airline.csv", True),
        ("a_new_folder/module.py", True),
        ("targets/data/README.md", False),
        ("samplers/__pycache__/sampler.pyc", False),
        ("reports/report.py", False),
        ("presets/study/ns.yaml", False),
    ],
)
def test_the_package_digest_covers_what_decides_a_result(package, edited, decides_results):
    digest, path = fingerprint.package_digest.__wrapped__, package / edited
    before = digest(package)
    path.parent.mkdir(exist_ok=True)
    with path.open("a") as file:
        file.write("\n")
    assert (digest(package) != before) == decides_results
