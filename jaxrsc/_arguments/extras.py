"""Optional dependencies."""

from typing import Any


def import_tqdm() -> Any:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("`progress=True` needs tqdm. Install it with: pip install tqdm") from error
    return tqdm
