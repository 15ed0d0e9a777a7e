"""Neural samplers: they train a flow or a diffusion on the target, and then weigh its draws.

`sampler` has what all share: the training loop, the budgets and the sizing. It first fits a Gaussian in
`start`, and all else works in the coordinates of `whitening`, where that Gaussian is standard. `report` makes
a result of the draws.

`flow` is the normalising flow of `flow_vi` and `fab`. `paths` is the path sampler of the `diffusions` and of
`scld`. `networks`, `hmc` and `replay` are their parts.
"""
