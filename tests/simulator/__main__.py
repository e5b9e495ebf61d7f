import argparse

from tests import simulator

parser = argparse.ArgumentParser(prog="python -m tests.simulator", description=simulator.__doc__)
parser.add_argument("--seeds", type=int, default=1000)
parser.add_argument("--first", type=int, default=0)
arguments = parser.parse_args()
stops = sum(simulator.run_seed(seed) for seed in range(arguments.first, arguments.first + arguments.seeds))
print(f"{arguments.seeds} seeds passed, with {stops} stops among them")
