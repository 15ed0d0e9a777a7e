"""What people call the columns and arrays of a file of samples. Letter case and punctuation do not count."""

import re

PER_SAMPLE = ("log_weights", "weights", "log_q", "path_log_weights", "log_density")
AT_REFERENCE = ("reference_log_q", "reference_path_log_weights")
# A reader tells these beside a source's own arrays, under names that none of those has.
WEIGHTS_SCALE, CHAIN_STARTS, BURN_IN = "<weights' scale>", "<chains' first rows>", "<burn-in>"
SPELLINGS = {
    "log_weights": "log_weight log_w ln_w ln_weight ln_weights log_wt lw log_iw log_importance_weights",
    "weights": "weight w wt importance_weight importance_weights",
    "log_q": "ln_q log_q_x",
    "log_density": "log_densities log_p ln_p log_target log_posterior",
    "reference_log_q": "log_q_reference ref_log_q log_q_ref",
    "path_log_weights": "path_log_weight log_path_weights log_path_weight",
    "reference_path_log_weights": "reference_path_log_weight",
    "method": "name method_name sampler",
    "seed": "",
    "log_z": "ln_z log_evidence",
    "log_z_error": "log_z_err ln_z_error ln_z_err",
    "training_seconds": "training_time train_seconds train_time",
    "sampling_seconds": "sampling_time sample_seconds sample_time",
    "likelihood_evals": "density_evals density_calls",
    "gradient_evals": "gradient_calls",
}


def plain(name: str) -> str:
    """A name without its case and punctuation: `Theta[1, 2]` and `theta.1.2` are both `theta1_2`."""
    return re.sub(r"(?<!\d)_|_(?!\d)", "", re.sub(r"[\W_]+", "_", name.casefold()))


FIELDS = {plain(name): field for field, others in SPELLINGS.items() for name in [field, *others.split()]}
SAMPLE_ARRAYS = ("samples", "sample", "draws", "positions", "particles", "x")
HEADER_ARRAYS = ("names", "columns", "parameternames")
BOOKKEEPING = re.compile(r"unnamed\d*|index|idx|id|row|chain|draw|sample|iter|iteration|step")
# `log_prob` may be the sampler's or the target's, so it is never guessed; nor is it a coordinate.
NEVER_COORDINATES = re.compile(r"(log|ln)(prob|prior|l|lik|like|likelihood)|lp")
