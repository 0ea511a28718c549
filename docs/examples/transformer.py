"""A two-layer transformer that learns to predict each next character of a text file. Either of:

python transformer.py book.txt
mpirun -n 4 python transformer.py book.txt --rows 25000
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.utils.data import Dataset, Subset

from destress_mpi import Options, TorchModel, train

# isort: split
from mpi4py import MPI  # last, so that a job on one machine stays off the network

AGENTS = 4
CONTEXT = 32  # characters in a row
WIDTH = 64
TEST_SHARE = 0.1  # at the end of the text


class Windows(Dataset):
    """The text, cut into rows. Each character's label is the one after it."""

    def __init__(self, tokens):
        self.tokens = tokens

    def __len__(self):
        return max(len(self.tokens) - 1, 0) // CONTEXT

    def __getitem__(self, row):
        window = self.tokens[row * CONTEXT : (row + 1) * CONTEXT + 1]
        return window[:-1], window[1:]


class Transformer(nn.Module):
    def __init__(self, characters):
        super().__init__()
        self.characters = nn.Embedding(characters, WIDTH)
        self.positions = nn.Embedding(CONTEXT, WIDTH)
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(WIDTH, 4, 4 * WIDTH, dropout=0.0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.LayerNorm(WIDTH), nn.Linear(WIDTH, characters))

    def forward(self, tokens):
        length = tokens.shape[1]
        hidden = self.characters(tokens) + self.positions(torch.arange(length, device=tokens.device))
        future = nn.Transformer.generate_square_subsequent_mask(length, tokens.device, hidden.dtype)
        for layer in self.layers:
            hidden = layer(hidden, future, is_causal=True)
        return self.head(hidden).transpose(1, 2)  # torch's cross-entropy has the classes second


def continued(module, tokens, count):
    """The tokens, and so many more that the module draws."""
    for _ in range(count):
        scores = module(tokens[None, -CONTEXT:])[0, :, -1]
        tokens = torch.cat([tokens, torch.multinomial(scores.softmax(0), 1)])
    return tokens


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("text", type=Path)
    parser.add_argument("--rows", type=int, default=25_000, help="the budget: sample gradients for each agent")
    arguments = parser.parse_args()
    world = MPI.COMM_WORLD
    agents = max(AGENTS, world.size)

    text = arguments.text.read_text(encoding="utf-8", errors="replace")
    alphabet, indices = np.unique([ord(character) for character in text], return_inverse=True)
    tokens = torch.tensor(indices)
    end_of_training = int((1 - TEST_SHARE) * len(tokens))
    parts = [Windows(tokens[:end_of_training]), Windows(tokens[end_of_training:])]
    if len(parts[0]) < agents or not len(parts[1]):
        parser.error(f"{arguments.text} is too short")
    training, test = (Subset(part, range(world.rank, len(part), world.size)) for part in parts)

    torch.manual_seed(0)
    model = TorchModel(Transformer(len(alphabet)))
    options = Options(agents=agents, tune=True, max_gradients=arguments.rows)
    run = train(training, options=options, model=model, test=test)
    if world.rank == 0:
        print(f"test loss {run.summary['test_loss']:.3f}, test accuracy {run.summary['test_accuracy']:.1%}")
        sample = continued(model.load(run).eval(), tokens[:CONTEXT], 200)
        print("".join(map(chr, alphabet[sample.numpy()])))


if __name__ == "__main__":
    main()
