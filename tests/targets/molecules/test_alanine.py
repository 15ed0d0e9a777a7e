"""The built-in molecule, in both of the forms that users hold, and its scores."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import nssbench
from nssbench import cli
from nssbench.metrics.torsions import basin_free_energy, histogram_kl, torus_w2
from nssbench.reports.figures import sheet

pytestmark = pytest.mark.usefixtures("quick_compilation")

TARGET = nssbench.load_target("alanine_dipeptide")
MOLECULE = TARGET.molecule


@pytest.fixture(scope="module")
def draws():
    return TARGET.reference(np.random.default_rng(5), 1000)


@pytest.fixture(scope="module")
def scores(draws):
    return nssbench.score(TARGET, draws).metrics


def test_positions_and_internal_coordinates_give_one_density(draws):
    problem = nssbench.problem(TARGET, precision="float64")
    positions = MOLECULE.positions(draws[:50]) @ Rotation.random(50, rng=1).as_matrix() + 0.3
    np.testing.assert_allclose(MOLECULE.coordinates(positions), draws[:50], atol=1e-5)
    expected = problem.log_density(positions) + MOLECULE.log_jacobian(draws[:50])
    np.testing.assert_allclose(problem.log_density(draws[:50]), expected, atol=1e-3)


def test_the_example_of_the_manual_scores_exact_draws(run_examples):
    names = run_examples("docs/molecules.md")
    assert names["minus_energy"].shape == (1000,) and names["scored"].metrics["torus_w2"] < 0.5


def test_the_first_columns_are_phi_and_psi(draws):
    assert MOLECULE.names[:2] == ["phi", "psi"]
    np.testing.assert_allclose(MOLECULE.backbone.torsions(MOLECULE.positions(draws)), draws[:, :2], atol=1e-5)


def test_mirror_images_and_swapped_hydrogens_change_only_the_chirality_score(draws, scores):
    positions = MOLECULE.positions(draws)
    positions[:250] *= -1
    positions[::3, [11, 12]] = positions[::3, [12, 11]]
    result = nssbench.score(TARGET, positions)
    assert (scores["wrong_chirality"], result.metrics["wrong_chirality"]) == (0, pytest.approx(0.25))
    assert [warning.code for warning in result.warnings] == ["mirrored_samples"]
    for name in ("phi_kl", "psi_kl", "ramachandran_kl", "torus_w2", "basin_free_energy"):
        assert result.metrics[name] == pytest.approx(scores[name], rel=1e-3)


def test_a_lost_basin_scores_worse_than_exact_draws(draws, scores):
    lost = nssbench.score(TARGET, draws[draws[:, 1] > 1.5]).metrics
    assert all(lost[name] > 2 * scores[name] for name in ("psi_kl", "torus_w2"))


def test_positions_in_angstrom_are_refused(draws):
    with pytest.raises(nssbench.UsageError, match="Give positions in nm"):
        nssbench.score(TARGET, 10 * MOLECULE.positions(draws))


def test_the_torsion_metrics_have_their_closed_forms():
    rng = np.random.default_rng(0)
    wide, narrow = rng.uniform(-np.pi, np.pi, (400_000, 1)), rng.uniform(0, np.pi, (400_000, 1))
    assert histogram_kl(wide, narrow) == pytest.approx(np.log(2), abs=0.01)
    assert basin_free_energy(wide[:, 0], np.ones(len(wide))) == pytest.approx(np.log(2), abs=0.015)
    assert torus_w2(np.full((5, 2), 3.0), np.full((5, 2), -3.0)) == pytest.approx(2**0.5 * (2 * np.pi - 6))


def test_the_stored_free_energy_is_that_of_the_stored_torsions():
    phi = MOLECULE.backbone.reference[:, 0]
    expected = len(phi) / (1 + np.exp(MOLECULE.backbone.free_energy))
    assert abs(np.sum((phi > 0) & (phi < 2 * np.pi / 3)) - expected) < 4 * np.sqrt(expected)


@pytest.mark.slow
def test_the_default_sampler_finds_the_evidence_and_both_basins():
    run = nssbench.run(TARGET, seed=1)
    assert run.warnings == []
    assert abs(run.log_z - TARGET.truth.log_z) < 4 * np.hypot(run.log_z_error, TARGET.truth.error) < 0.2
    # A run that had only one of a methyl group's three wells in the rare basin would miss by ln 3.
    draws_in_basin = run.ess * np.exp(-MOLECULE.backbone.free_energy)
    assert run.metrics["basin_free_energy_error"] < 4 / np.sqrt(draws_in_basin) < np.log(3)


def test_the_report_draws_each_method_s_ramachandran_plot(draws, tmp_path, monkeypatch):
    figures = {}
    monkeypatch.setattr(sheet, "render", lambda draw, paths, *rest: figures.update({paths[0].stem: draw()}))
    for method, samples in {"whole": MOLECULE.positions(draws), "upper": draws[draws[:, 1] > 0]}.items():
        np.save(tmp_path / "samples.npy", samples)
        keys = [f"samples={tmp_path / 'samples.npy'}", f"method={method}", f"out={tmp_path / 'out' / method}"]
        assert cli.main(["score", "target=alanine_dipeptide", *keys]) == 0
    assert cli.main(["report", f"out={tmp_path / 'out'}"]) == 0
    *panels, colour_bar = figures["ramachandran_alanine_dipeptide"].axes
    assert "0.1" in [label.get_text() for label in colour_bar.get_yticklabels()]
    assert not any(panel.texts for panel in panels)
    has_negative_psi = {panel.get_title(): panel.images[0].get_array()[:32].any() for panel in panels}
    assert has_negative_psi == {"Reference": True, "whole": True, "upper": False}
