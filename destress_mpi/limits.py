"""The largest inputs accepted. Each bound turns an exhausted memory or an endless wait into a quick refusal."""

COLUMNS = 200_000  # of dense data, after one-hot encoding
LINE_LENGTH = 16 * 2**20  # characters
SPARSE_INDEX = 50_000_000
CLASSES = 10_000
CATEGORIES = 10_000  # distinct values in one text column
AGENTS = 8192
DENSE_AGENTS = 1024  # beyond this the weights and their mixing rate come from sparse methods
GRAPH_FILE_BYTES = 256 * 2**20
PARAMETERS = 250_000_000  # of a built-in model: 2 GB for each of the many vectors that an agent holds
MESSAGE_BYTES = 2**30  # in one MPI call, whose counts and offsets are 32-bit; more goes in pieces
STUDY_RUNS = 100_000  # in one comparison, pilots included
STEP_PILOTS = 500  # each may quadruple the step size, and more would overflow a float
