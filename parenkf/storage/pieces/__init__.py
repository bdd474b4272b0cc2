"""Restarts that a model writes as one file for each rank, or group of ranks.

The rest of parenkf sees such a set as one file, under the name that it would have if it were whole.
`names` finds the pieces of that name, `placement` reads where each lies, and `piece_set` puts the two together.
`joined` moves a variable's values between the pieces and a box of the whole grid, and `format` is the `MemberFormat`.

Start at format.py.
"""
