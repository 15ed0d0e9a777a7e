"""Tables, figures and a page, made from stored records alone.

- `report`: `write_reports` writes all that a folder of runs calls for. It alone joins the parts below.
- `tables`, `figures`, `page`: the reports on any runs. They know no study, target or sampler by name.
- `paper`: the tables, figures and verdicts that reproduce "Nested Slice Sampling".
- `board`: the leaderboard, which ranks samplers within budgets of likelihood calls.
- `baselines`: our published runs, for a user's own table.
- `groups`, `estimates`, `caveats`: which runs belong together, their means, and what is wrong with them.
"""
