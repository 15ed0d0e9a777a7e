"""A prior and a likelihood as flat, batched functions: all that a sampler sees of a target.

`flatten` and `priors` make the prior's `model.Model`, and `likelihood.with_likelihood` joins the user's
function to it at every run. `tracing` splits a function into code and data, and `compiling` compiles the code
once for all data. `gpu_options` and `indexing` make that code repeatable and quick on a GPU. `afresh` keeps
JAX's caches from hiding an edit of the data. `widening` keeps a function's steps in float64, and
`rounded_data` and `precision` find where float32 has changed an answer. `host` carries calls over the
`crossing` to Python, to a `torch_function` and to `workers`, and `watching` sees which files those calls
open.
"""
