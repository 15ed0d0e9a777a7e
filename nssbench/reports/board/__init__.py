"""The leaderboard: the page of a folder whose studies all say `board: true`.

- `standings`: which cell stands for a sampler within a budget of calls, and who leads.
- `findings`: the sentences that open the page, which follow from the standings.
- `figures`: the opening picture, and each target's curve of quality against calls.
- `writer`: joins those, and writes the page.
"""
