"""--epsilon: the mechanism of a private run. docs/privacy.md has the argument.

It trusts `rows/declared/` and the readers to take each row by itself, and a model's `row_gradients` to keep them apart.

    releases    the only way from the rows to anything that is shared: sample, clip, pay, add noise
    noise       each agent's own noise, and the pair noise that cancels
    account     how much noise a budget needs, and the journal of what is spent

Only a private job imports any of it.
"""

from importlib.util import find_spec

from ..errors import InputError

if not (find_spec("dp_accounting") and find_spec("cryptography")):
    raise InputError(
        "--epsilon needs the packages dp-accounting and cryptography. Install them, as with `pip install '.[privacy]'`."
    )
