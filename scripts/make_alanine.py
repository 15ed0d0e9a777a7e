"""Rebuilds alanine dipeptide's force field, or checks its truth against OpenMM's dynamics.

Usage: python scripts/make_alanine.py parameters | dynamics

It needs OpenMM. The wheel of openmmtools is read as an archive, and is not installed.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import openmm
from make_data import fetch
from openmm import app, unit
from scipy.special import softmax

import nssbench
from nssbench.metrics.torsions import basin_free_energy, histogram_kl
from nssbench.metrics.weights import resample
from nssbench.targets.molecules import alanine
from nssbench.targets.molecules.molecule import GAS_CONSTANT, Backbone
from nssbench.targets.molecules.openmm_systems import read_molecule

KT = GAS_CONSTANT * alanine.TEMPERATURE
# The bias on φ is learnt from the dynamics alone, in short rounds, and is then frozen.
NUM_TERMS, NUM_ROUNDS, FRAMES_PER_ROUND = 6, 16, 400
NUM_FRAMES, STEPS_PER_FRAME, NUM_BLOCKS = 40_000, 75, 20


def openmm_system(solvent=app.OBC1):
    stem = "openmmtools/data/alanine-dipeptide-gbsa/alanine-dipeptide"
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, "topology"), Path(folder, "positions")]
        for path, text in zip(
            paths, fetch("openmmtools==0.27.1", f"{stem}.prmtop", f"{stem}.crd"), strict=True
        ):
            path.write_text(text)
        system = app.AmberPrmtopFile(str(paths[0])).createSystem(implicitSolvent=solvent, constraints=None)
        return system, app.AmberInpcrdFile(str(paths[1])).positions


def parameters():
    molecule = read_molecule(*openmm_system(), alanine.TEMPERATURE, alanine.BACKBONE)
    terms = molecule.force_field._asdict() | {"structure": molecule.structure}
    alanine.PARAMETERS.write_text(json.dumps(terms, default=np.ndarray.tolist) + "\n")


def biased_dynamics():
    """Returns (φ, ψ) along a biased Langevin trajectory, and the log weights that undo the bias.

    The bias is a Fourier series in φ. The trajectory also has OBC2 for OBC1, as OpenMM runs that much faster.
    """
    (system, positions), (exact_system, _) = openmm_system(app.OBC2), openmm_system()
    # Equal masses allow longer steps, and leave the distribution of positions as it is.
    for atom in range(system.getNumParticles()):
        system.setParticleMass(atom, 10.0)
    bias, orders = openmm.PeriodicTorsionForce(), range(1, NUM_TERMS + 1)
    for order in orders:
        bias.addTorsion(*alanine.BACKBONE[:4], order, 0, 0)
    system.addForce(bias)
    integrator = openmm.LangevinMiddleIntegrator(alanine.TEMPERATURE, 2.0, 0.004)
    integrator.setRandomNumberSeed(1)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    exact = openmm.Context(exact_system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("CPU"))
    context.setPositions(positions)

    def run(count):
        frames, log_weights = [], []
        for _ in range(count):
            integrator.step(STEPS_PER_FRAME)
            state = context.getState(getPositions=True, getEnergy=True)
            frames.append(state.getPositions(asNumpy=True).value_in_unit(unit.nanometer))
            exact.setPositions(frames[-1])
            gap = state.getPotentialEnergy() - exact.getState(getEnergy=True).getPotentialEnergy()
            log_weights.append(gap.value_in_unit(unit.kilojoule_per_mole) / KT)
        return Backbone(alanine.BACKBONE).torsions(np.array(frames)), np.array(log_weights)

    grid, heights = np.linspace(0, 2 * np.pi, 64, endpoint=False), np.zeros(64)
    for _ in range(NUM_ROUNDS):
        visits = np.exp(20 * np.cos(run(FRAMES_PER_ROUND)[0][:, :1] - grid)).mean(axis=0)
        heights += KT * np.log1p(visits / visits.mean())
        for order, term in zip(orders, np.fft.rfft(heights)[1:] * 2 / len(grid), strict=False):
            bias.setTorsionParameters(order - 1, *alanine.BACKBONE[:4], order, -np.angle(term), abs(term))
        bias.updateParametersInContext(context)
    return run(NUM_FRAMES)


def dynamics():
    torsions, log_weights = biased_dynamics()
    backbone, rng = nssbench.load_target(alanine.NAME).molecule.backbone, np.random.default_rng(0)
    blocks = np.arange(NUM_FRAMES) * NUM_BLOCKS // NUM_FRAMES
    whole, *without = (
        basin_free_energy(torsions[blocks != block, 0], softmax(log_weights[blocks != block]))
        for block in range(-1, NUM_BLOCKS)
    )
    error = np.std(without) * np.sqrt(NUM_BLOCKS - 1)
    print(f"ΔF is {whole:.3f} ± {error:.3f} kT by dynamics, and {backbone.free_energy:.3f} is stored.")
    exact, others = np.split(backbone.reference, 2)
    draws = resample(rng, torsions, log_weights, len(exact))
    for name, axes in {"φ": [0], "ψ": [1], "the Ramachandran plot": [0, 1]}.items():
        found, floor = (histogram_kl(each[:, axes], exact[:, axes]) for each in (draws, others))
        print(f"KL of {name}: {found:.3f} for the dynamics, {floor:.3f} for as many reference draws.")


if __name__ == "__main__":
    {"parameters": parameters, "dynamics": dynamics}[sys.argv[1]]()
