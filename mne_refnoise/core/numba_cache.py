"""A place for Numba's cache when the installation and the home are read-only."""

from __future__ import annotations

import atexit
import os
import shutil
import tempfile
from pathlib import Path


def provide_if_missing() -> None:
    """Name a temporary folder if Numba would find none; MNE's kernels need one."""
    user_cache = Path(
        os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    )
    usual = (
        Path(__file__).parent,
        user_cache if user_cache.exists() else user_cache.parent,
    )
    if "NUMBA_CACHE_DIR" in os.environ or any(os.access(p, os.W_OK) for p in usual):
        return
    os.environ["NUMBA_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="mne-refnoise-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
