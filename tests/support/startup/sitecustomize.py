"""Python runs this file as it starts. Under `SEED_SHIFT`, it gives the processes that a test starts the same shift."""

from importlib import util
from pathlib import Path

spec = util.spec_from_file_location("support.seeds", Path(__file__).parents[1] / "seeds.py")
seeds = util.module_from_spec(spec)
spec.loader.exec_module(seeds)
seeds.install()
