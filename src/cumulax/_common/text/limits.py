"""How much a config or a data file may ask for. Each limit is checked before the work it bounds."""

CONFIG_BYTES = 1_000_000
EXPRESSION_CHARACTERS = 10_000
NESTING = 50
STATES = 200
SUBSTEPS = 100_000
FIT_STEPS = 1_000_000
PATHS = 1_000_000
COMPONENTS = 256
PARTICLES = 10_000_000
GRID_POINTS = 1_000_000
DATA_BYTES = 500_000_000
ROWS = 10_000_000
COLUMNS = 10_000
LINE_CHARACTERS = 1_000_000
HEADER_LINES = 1_000
# Paths × times × columns, in a simulation, a padded batch of series or a forecast.
VALUES = 100_000_000


def check(size: int | float, limit: int, what: str, remedy: str) -> None:
    if size > limit:
        shown = f"{size:,.0f}" if size < 1e15 else "more than 1e15"
        raise ValueError(f"{what}: {shown}, and the limit is {limit:,}. {remedy}")
