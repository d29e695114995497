"""Finds what a stream has lost, and sets it going again under its own name.

1. `survey` reads what is left of the topics and the ledger.
2. `rebuild` works out each shard's events and budgets again, in a scratch folder.
3. `facts` sums that up for `stepping.recovery_policy`, which decides the options.
4. `repair` carries one option out.

Only the repair changes anything. Its new checkpoints are one transaction, so a recovery that is cut short leaves a
stream that is still damaged, and can be run again.
"""
