"""`Target.from_openmm`, against OpenMM's own energies and forces, and against a closed form."""

from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, special

import nssbench
from nssbench import Target, UsageError

openmm = pytest.importorskip("openmm")
app = pytest.importorskip("openmm.app")
pytestmark = pytest.mark.usefixtures("quick_compilation")

KT = 0.008314462618 * 300
CAPS = [("ACE", "H1 CH3 H2 H3 C O"), ("ALA", "N H CA HA CB HB1 HB2 HB3 C O"), ("NME", "N H C H1 H2 H3")]


def dipeptide():
    molecule, topology = nssbench.load_target("alanine_dipeptide").molecule, app.Topology()
    chain = topology.addChain()
    for name, atoms in CAPS:
        residue = topology.addResidue(name, chain)
        for atom in atoms.split():
            topology.addAtom(atom, app.Element.getBySymbol(atom[0]), residue)
    topology.createStandardBonds()
    return topology, molecule.structure


def villin():
    """The first 14 residues of the protein that OpenMM ships, with rings and charged groups."""
    pdb = app.PDBFile(str(Path(app.__file__).parent / "data" / "test.pdb"))
    modeller = app.Modeller(pdb.topology, pdb.positions)
    modeller.delete(list(pdb.topology.residues())[14:])
    return modeller.topology, np.array(modeller.positions.value_in_unit(openmm.unit.nanometer))


def system_of(topology, *files, **options):
    return app.ForceField(*files).createSystem(topology, ignoreExternalBonds=True, **options)


@pytest.mark.parametrize(
    ("molecule", "files"),
    [
        (dipeptide, ["amber14-all.xml"]),
        (dipeptide, ["amber14-all.xml", "implicit/obc1.xml"]),
        (dipeptide, ["amber99sbildn.xml", "amber99_obc.xml"]),
        pytest.param(villin, ["amber14-all.xml", "implicit/obc2.xml"], marks=pytest.mark.slow),
        (villin, ["amber99sbildn.xml", "amber99_obc.xml"]),
    ],
)
def test_energies_and_forces_are_openmms(molecule, files):
    topology, structure = molecule()
    system = system_of(topology, *files)
    frames = structure + 0.004 * np.random.default_rng(0).standard_normal((4, *structure.shape))
    values, gradients = nssbench.problem(Target.from_openmm(system, structure)).log_density_and_gradient(
        frames
    )
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), platform)
    for frame, value, gradient in zip(frames, values, gradients, strict=True):
        context.setPositions(frame)
        state = context.getState(getEnergy=True, getForces=True)
        assert value == pytest.approx(-state.getPotentialEnergy()._value / KT, abs=0.01)
        np.testing.assert_allclose(gradient, state.getForces(asNumpy=True)._value / KT, atol=0.01)


def with_force(force):
    return lambda system: system.addForce(force())


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"constraints": app.HBonds}, None, "12 constraints"),
        ({"nonbondedMethod": app.CutoffNonPeriodic}, None, "NonbondedForce has a cutoff"),
        ({}, with_force(openmm.CMAPTorsionForce), "CMAPTorsionForce"),
        ({}, with_force(lambda: openmm.CustomBondForce("r")), "CustomBondForce"),
    ],
)
def test_what_is_not_computed_is_refused_by_name(options, change, message):
    topology, structure = dipeptide()
    system = system_of(topology, "amber14-all.xml", **options)
    if change:
        change(system)
    with pytest.raises(UsageError, match=message):
        Target.from_openmm(system, structure)


def test_another_solvent_and_another_unit_are_refused():
    topology, structure = dipeptide()
    with pytest.raises(UsageError, match="neither OBC1 nor OBC2"):
        Target.from_openmm(system_of(topology, "amber14-all.xml", "implicit/gbn2.xml"), structure)
    with pytest.raises(UsageError, match="Give positions in nm"):
        Target.from_openmm(system_of(topology, "amber14-all.xml"), 10 * structure)


def test_the_jacobian_is_the_volume_of_centred_positions():
    molecule = nssbench.load_target("alanine_dipeptide").molecule
    zmatrix = molecule.zmatrix

    def centred(row):
        positions = zmatrix.positions(row[3:])
        positions += jax.numpy.cross(row[:3], positions)
        return (positions - positions.mean(axis=0)).ravel()

    for frame in molecule.structure + 0.01 * np.random.default_rng(0).standard_normal((2, 22, 3)):
        row = zmatrix.coordinates(frame)
        with jax.enable_x64():
            slopes = np.array(jax.jit(jax.jacfwd(centred))(np.r_[0, 0, 0, row]))
        expected = np.linalg.slogdet(slopes.T @ slopes)[1] / 2 + np.log(8 * np.pi**2)
        assert zmatrix.log_jacobian(row) + molecule.log_rigid_volume == pytest.approx(expected)


@pytest.mark.slow
def test_a_chain_of_four_atoms_has_the_evidence_of_its_separate_terms():
    system, bonds, angles = openmm.System(), openmm.HarmonicBondForce(), openmm.HarmonicAngleForce()
    torsion = openmm.PeriodicTorsionForce()
    for atom in range(4):
        system.addParticle(12.0)
        if atom > 0:
            bonds.addBond(atom - 1, atom, 0.15, 2e4)
        if atom > 1:
            angles.addAngle(atom - 2, atom - 1, atom, 1.9, 100.0)
    torsion.addTorsion(0, 1, 2, 3, 3, 0.0, 6.0)
    for force in (bonds, angles, torsion):
        system.addForce(force)
    target = Target.from_openmm(system, 0.15 * np.array([[0, 1, 0], [0, 0, 0], [1, 0, 0], [1, 0, 1]]))
    bond = integrate.quad(lambda b: b**2 * np.exp(-1e4 * (b - 0.15) ** 2 / KT), 0, 0.3)[0]
    angle = integrate.quad(lambda a: np.sin(a) * np.exp(-50 * (a - 1.9) ** 2 / KT), 0, np.pi)[0]
    result = nssbench.run(target)
    expected = np.log(bond**3 * angle**2 * 2 * np.pi * special.i0e(6 / KT))
    assert abs(result.log_z - expected) < 4 * result.log_z_error < 0.1
