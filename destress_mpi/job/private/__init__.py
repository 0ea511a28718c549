"""The stages of a job under --epsilon.

refusals    the options that would read the rows in other ways
stand_ins   made-up rows, on which the ordinary stages run. The real ones go to `privacy.releases` alone
stages      the problem, the count and the plan
figures     the guarantee and the score, for the summary
"""
