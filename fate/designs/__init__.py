"""The estimators, with a folder for each kind of study. `choice.py` says which serves a call."""
