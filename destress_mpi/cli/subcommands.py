"""The subcommands other than `train`, with their lines of --help. Each is the `run` of the module of its name."""

SUBCOMMANDS = {
    "launch": "start a training job, and see it through the loss of ranks and hosts",
    "prepare": "convert raw data to the HDF5 format",
    "fetch": "download and prepare MNIST, four hospitals' tables or another public data set",
    "graph": "describe or draw a topology and its weights",
    "compare": "run methods over settings and seeds, to tables and figures",
    "show": "print what a run cost and found, with a linear model's coefficients",
    "plot": "draw the curves of runs, or their coefficients",
    "predict": "apply a trained model to raw rows",
    "key": "make the key and the card of a site, for --sites",
    "doctor": "check the MPI installation, or the links between sites",
}
