import os
import tempfile

from hypothesis import settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests themselves run in parallel
os.environ["MPLBACKEND"] = "agg"
_cache = tempfile.TemporaryDirectory(prefix="stratoman-tests-")
os.environ["STRATOMAN_CACHE_DIR"] = _cache.name

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")
