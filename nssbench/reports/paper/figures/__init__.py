"""The paper's figures. Importing this package does not import matplotlib."""

# By the paper's own labels: the function that takes a study and returns the figure, and its title.
_FIGURES = {
    "ns": ("quadrature:contours_and_quadrature", "How a nested run integrates the likelihood"),
    "mog": ("posteriors:marginals", "Each sampler's draws on the mixture of 40 Gaussians"),
    "mog10d_app": ("posteriors:marginals", "Each sampler's draws on the mixture in ten dimensions"),
    "funnel_app": ("posteriors:marginals", "Each sampler's draws on the funnel"),
    "gp_prediction": ("posteriors:gp_predictions", "The Gaussian processes' predictions"),
    "walk_length": ("kernel_costs:walk_lengths", "The evaluations that one constrained step takes"),
    "number_of_steps": ("kernel_costs:best_widths", "The cost of a slice step against its width"),
    "std-number-of-steps": ("kernel_costs:cost_spreads", "The spread of a slice step's cost"),
    "dimension_scaling": ("evidences:by_seed", "Each seed's ln Z on the mixtures, with its stated error"),
    "evidence-different-samplers": ("evidences:by_kernel", "ln Z with slice and reflective kernels"),
    "ablation_mcmc_steps": ("ablations:chain_lengths", "Quality against the length of the inner chains"),
    "scaling_credit": ("scaling:german_credit", "Population and batch size on German credit"),
    "gpu_scaling": ("scaling:airline", "Population and batch size on the airline's Gaussian process"),
}
DRAWINGS = {label: f"{__name__}.{drawing}" for label, (drawing, _) in _FIGURES.items()}
TITLES = {label: title for label, (_, title) in _FIGURES.items()}
