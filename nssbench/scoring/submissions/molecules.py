"""Converts a submission of a molecule's positions, with its densities, to the target's own coordinates."""

from typing import Any

import numpy as np

from nssbench.errors import UsageError
from nssbench.model.callbacks import as_numpy
from nssbench.notices import Notice
from nssbench.scoring.molecules import MIRRORED
from nssbench.scoring.submissions.seed import Submission
from nssbench.targets.molecules.isomers import to_counted_isomer
from nssbench.targets.molecules.molecule import Molecule

# Bonds that are this many times too long or too short are in another unit, such as ångström.
MAX_STRETCH = 3.0


def to_internal_coordinates(submission: Submission, molecule: Molecule) -> None:
    """The given densities are over centred positions, in whichever copies of the isomer the sampler covers.

    The target is shared among those copies as the samples are. Its integral is then still Z, so the ELBO is a
    bound and the weights estimate Z, whether the sampler covers one copy or all.
    """
    if submission.facts.log_z is not None:
        raise UsageError(
            "A ln Z over positions depends on which isomers and rigid motions it counts. Leave log_z out "
            "and give log_q or path_log_weights, or give the samples and ln Z in internal coordinates."
        )
    shape, given = submission.samples.shape[1:], submission.per_sample
    with np.errstate(invalid="ignore", divide="ignore"):
        submission.samples, given[MIRRORED], copies = to_counted_isomer(molecule, submission.samples)
        log_jacobian = molecule.log_jacobian(submission.samples)
    _check_unit(submission.samples, molecule)
    log_share, rigid = np.log(np.bincount(copies)[copies] / len(copies)), molecule.log_rigid_volume
    changes = {"log_q": log_jacobian + rigid - log_share, "path_log_weights": log_share - rigid}
    if given.keys() & changes:
        changes["log_weights"] = log_share
    for name, change in (changes | {"log_density": log_jacobian}).items():
        if name in given:
            given[name] = given[name] + change
    if count := given[MIRRORED].sum():
        text = (
            f"{count:,} of {len(copies):,} samples have the wrong chirality. Their mirror images are scored."
        )
        submission.warnings.append(Notice("mirrored_samples", text))

    def converted(name: str, claim: Any) -> Any:
        def at(reference: np.ndarray) -> np.ndarray:
            positions = molecule.turned_positions(reference).reshape(-1, *shape)
            values = as_numpy(claim(positions) if callable(claim) else claim, np.float64).ravel()
            change = molecule.log_jacobian(reference) + rigid if name == "reference_log_q" else -rigid
            # Values of the wrong length are refused where they are scored.
            return values + change if len(values) == len(reference) else values

        return at

    submission.at_reference = {
        name: converted(name, claim) for name, claim in submission.at_reference.items()
    }


def _check_unit(coordinates: np.ndarray, molecule: Molecule) -> None:
    # The last column is a bond's length.
    lengths = coordinates[np.isfinite(coordinates[:, -1]), -1]
    ratio = np.median(lengths) / molecule.coordinates(molecule.structure[None])[0, -1] if lengths.size else 1
    if not 1 / MAX_STRETCH < ratio < MAX_STRETCH:
        raise UsageError(
            f"The bonds are about {ratio:.2g} times as long as the molecule's. Give positions in nm, with "
            "the atoms in the target's order."
        )
