"""Small private runs."""

import numpy as np
import pandas as pd

TABLE = """
[columns]
age = { range = [20, 90] }
ward = { categories = ["east", "west", "north"] }
dose = { range = [0, 2] }
sick = { categories = ["no", "yes"] }
"""


def patients(rows, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": rng.integers(20, 91, rows) * 1.0,
            "ward": rng.choice(["east", "west", "north"], rows),
            "dose": 2 * rng.random(rows),
        }
    )
    score = (table.age - 55) / 5 + 3 * (table.dose - 1) + (table.ward == "east") + rng.logistic(size=rows)
    return table.assign(sick=np.where(score > 0, "yes", "no"))


def declared(folder, text="classes = 2"):
    """The path of a file for --columns."""
    path = folder / "columns.toml"
    path.write_text(text)
    return str(path)
