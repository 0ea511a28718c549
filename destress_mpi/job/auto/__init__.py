"""--model auto: choosing a linear model or a network, its ridge weight and when to stop, by cross-validation.

`folds` holds rows out, `trials` trains one candidate on the rest, and `search` decides which candidates to try and
which one wins. The winner is then trained on all the rows, as an ordinary run.
"""
