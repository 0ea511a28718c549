"""--model auto: choosing a linear model or a network, its ridge weight and when to stop, by cross-validation.

`folds` holds rows out, and `candidates` says what is tried and what wins. A `trial` trains one candidate on all
folds, and the `race` takes the trials through their steps side by side. `search` puts that together. The winner is
then trained on all the rows, as an ordinary run.
"""
