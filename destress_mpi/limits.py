"""The largest inputs accepted. Each bound turns an exhausted memory or an endless wait into a quick refusal."""

# Data
COLUMNS = 200_000  # of dense data, after one-hot encoding
LINE_LENGTH = 16 * 2**20  # characters in one line of a text file
SPARSE_INDEX = 50_000_000  # the largest index of a sparse feature
ROWS = 2**63 - 1  # in a batch, which is cut to the shard; numpy counts no further
CLASSES = 10_000  # distinct labels in a classification
CATEGORIES = 10_000  # distinct values in one text column
EMPTY_ROWS = 10_000_000  # of a sparse matrix; each takes memory, though a few bytes can declare any number

# Networks
AGENTS = 8192  # in one job
DENSE_AGENTS = 1024  # beyond this the weights and their mixing rate come from sparse methods
GRAPH_FILE_BYTES = 256 * 2**20
MESSAGE_BYTES = 2**30  # in one MPI call, whose counts and offsets are 32-bit; more goes in pieces
SITES = 256  # each may be a neighbour, with threads of its own
SITE_MESSAGE_BYTES = 2**26  # of one site in one step of set-up

# Models
PARAMETERS = 250_000_000  # of a built-in model: 2 GB for each of the many vectors that an agent holds

# Comparisons
STUDY_RUNS = 100_000  # in one comparison, pilots included
STEP_PILOTS = 500  # each may quadruple the step size, and more would overflow a float

# Launches
RANKS_ON_HOST = 1024  # each is a Python process of its own
RESTARTS = 100_000  # of one job
