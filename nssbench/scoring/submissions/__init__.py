"""From the samples that another program made to a scored result.

`reading/` turns a file into arrays, `submission.read_submission` checks them, and
`to_result.score_submission` scores them.
"""
