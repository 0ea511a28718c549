"""--init: going on from a saved model, on data that may have grown or be written otherwise.

The run starts from the function that was saved. A built-in model gets new `parameters` for the new features and
classes. Any other model cannot, so its `rows` are given the saved features.
"""
