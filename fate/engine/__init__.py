"""What every design goes through: fitting its models, running its estimator, and wording the fit.

`protocol.py` says what a design provides. `fit.py` fits its models under each split into folds,
`run.py` runs its estimator, `assemble.py` labels the curves and `describe.py` words the fit.
"""
