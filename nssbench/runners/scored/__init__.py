"""Makes runs of the samples that another program made. `api.score` scores them, and `storing` stores them."""
