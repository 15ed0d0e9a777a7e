"""What a record says of the machine."""

import pytest

from nssbench.runners.environment import processor_in


@pytest.mark.parametrize(
    ("cpuinfo", "name"),
    [
        ("cpu family\t: 26\nmodel\t\t: 2\nmodel name\t: AMD EPYC\n" * 2, "AMD EPYC, family 26"),
        ("cpu family\t: 25\nmodel name\t: AMD EPYC 7763\n", "AMD EPYC 7763"),
        ("processor\t: 0\nCPU part\t: 0xd0c\n", None),
    ],
)
def test_a_processor_with_no_model_number_is_told_apart_by_its_family(cpuinfo, name):
    assert processor_in(cpuinfo) == name
