"""The kinds of study. Each has a folder here, and a line in `registry.py`.

`protocol.py` says what a design provides. `fit.py` fits its models under each split into folds,
`estimate.py` runs its estimator, `assemble.py` labels the curves and `describe.py` words the fit.
"""
